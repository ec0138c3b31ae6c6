// The head of a result: whether the fit can be trusted, and its main figures.

import { forTarget } from "./coefficients.js";
import { byId, fillFigures, fillTable, html, joined, named } from "./dom.js";
import { count, duration, number, plural, probability } from "./format.js";
import { methodName } from "./methods.js";
import { errorName, errorOfChosen } from "./path.js";
import { notices, reworded } from "./wording.js";

const MOST_NAMED = 5;
const MOST_LISTED = 20;
const STATUSES = { max_iterations: "out of steps" };
const PRECONDITIONERS = { dual: "Dual", woodbury: "Woodbury", diagonal: "Diagonal", fixed_effects: "Fixed effects" };
/** Warnings that say no more than the notice of a fit with no degrees of freedom. */
const IMPLIED = ["no_degrees_of_freedom", "undetermined", "exact_fit"];

/** Whether the fit has a coefficient for each row, so that it matches any b whatever. */
export function lacksFreedom({ statistics, warnings, diagnostics, intercept, ridge, active_bounds: bounds }) {
  if (statistics) return warnings.some(({ code }) => code === "no_degrees_of_freedom");
  if ([ridge].flat().every(Boolean)) return false;
  if (bounds?.flat().some(Boolean)) return false;
  const unknowns = (diagnostics.rank ?? diagnostics.columns) + (intercept === null ? 0 : 1);
  return unknowns >= diagnostics.rows || warnings.some(({ code }) => code === "underdetermined");
}

/** Whether a ridge is so small that it leaves some target less than one degree of freedom. */
const nearlyLacksFreedom = ({ statistics }) => [statistics?.degrees_of_freedom].flat().some((freedom) => freedom < 1);

const caution = (lead, words) => html("p", { class: "notice error" }, html("strong", {}, lead), words);

function showHeading(reply, { parts }, targets) {
  const { rows, columns, seconds } = reply.diagnostics;
  const names = joined(targets.slice(0, MOST_NAMED).map(named));
  const rest = targets.length > MOST_NAMED ? ` and ${count(targets.length - MOST_NAMED)} more` : "";
  const source = parts.b ? [", from ", named(parts.b.name)] : [];
  byId("verdict").replaceChildren("Fit of ", ...names, rest, ...source);
  const route = `${methodName(reply.method)}: ${plural(rows, "row")} × ${plural(columns, "column")} in ${duration(seconds.total)}. `;
  byId("reason").replaceChildren(html("strong", {}, route), ...reworded(reply.reason));
}

function showStatus(reply) {
  const { status, diagnostics, intercept, input } = reply;
  const badge = byId("status");
  const isEmpty = lacksFreedom(reply);
  badge.textContent = isEmpty ? "too few rows" : (STATUSES[status] ?? status);
  badge.classList.toggle("good", status === "converged" && !isEmpty && !nearlyLacksFreedom(reply));
  badge.classList.toggle("bad", isEmpty);
  byId("caution").replaceChildren();
  if (!isEmpty && nearlyLacksFreedom(reply)) {
    const advice = reply.path ? "Judge it by its error on the rows held out." : "Let the page choose the ridge, to see the error on rows held out.";
    const words = ` It would match nearly any target, so R², the plots and the standard errors flatter it. ${advice}`;
    byId("caution").append(caution("This fit has next to no degrees of freedom.", words));
  }
  if (!isEmpty) return;
  const unknowns = diagnostics.columns + (intercept === null ? 0 : 1);
  const dropped = input.dropped_rows ? ` That is after dropping ${plural(input.dropped_rows, "row")} with a missing value.` : "";
  const words =
    ` It has ${plural(diagnostics.rows, "row")} for ${plural(unknowns, "coefficient")}, so it would match any target ` +
    `exactly, and says nothing about other rows.${dropped} Use fewer columns, more rows, or a ridge.`;
  byId("caution").append(caution("This fit has no degrees of freedom.", words));
}

/** Pairs of a name and a value, for the fit of target k. */
function figuresOfTarget(reply, k) {
  const { statistics, diagnostics, ridge, path } = reply;
  const of = (value) => forTarget(value, k);
  const figures = [];
  if (lacksFreedom(reply)) {
    figures.push(["Degrees of freedom", "0"]);
  } else if (statistics) {
    figures.push(["R²", number(of(statistics.r_squared), 4)]);
    figures.push(["Residual std. dev.", number(of(statistics.residual_std), 4)]);
    const freedom = of(statistics.degrees_of_freedom);
    figures.push(["Degrees of freedom", freedom === null ? "n/a" : count(Number(freedom.toFixed(1)))]);
  }
  if (hasFTest(reply)) {
    figures.push(["F statistic", number(of(statistics.f_statistic), 4)]);
    figures.push(["p of the F test", probability(of(statistics.f_p_value))]);
  }
  if (ridge) figures.push(["Ridge", number(of(ridge))]);
  const error = path && errorOfChosen(reply, k);
  if (error != null) figures.push([errorName(path), number(error, 4)]);
  figures.push(["Residual norm", number(of(diagnostics.residual_norm), 4)]);
  return figures;
}

const hasFTest = ({ statistics }) => [statistics?.f_p_value].flat().some((value) => value != null);

/** A null is infinite where the rank is known, and otherwise was too costly to find. */
function figuresOfSolver({ rank, columns, condition_number: condition, backward_error: backward, preconditioner }) {
  const unknown = "Not computed";
  const figures = [];
  if (rank === null) figures.push(["Rank", unknown]);
  else if (rank < columns) figures.push(["Rank", `${count(rank)} of ${count(columns)}`]);
  if (condition === null) figures.push(["Condition number", rank === null ? unknown : "Infinite"]);
  else figures.push(["Condition number", number(condition)]);
  const errors = [backward].flat();
  const worst = errors.reduce((a, b) => Math.max(a, b));
  figures.push(["Backward error", errors.includes(null) ? unknown : number(worst, 2)]);
  if (preconditioner !== "dense") figures.push(["Preconditioner", PRECONDITIONERS[preconditioner] ?? preconditioner]);
  return figures;
}

/** Several targets get a table of their figures. */
function showFigures(reply, targets) {
  const isSingle = targets.length === 1;
  const byTarget = targets.slice(0, MOST_LISTED).map((_, k) => figuresOfTarget(reply, k));
  fillFigures(byId("fit-figures"), isSingle ? byTarget[0] : []);
  fillFigures(byId("solver-figures"), figuresOfSolver(reply.diagnostics));
  byId("fits").parentElement.hidden = isSingle;
  const headings = ["Target", ...byTarget[0].map(([name]) => name)];
  const rows = byTarget.map((figures, k) => [named(targets[k]), ...figures.map(([, value]) => value)]);
  fillTable(byId("fits"), headings, rows);
}

/** One warning lists rows by their places among those used, which a sample of them all turns into a sheet's numbers. */
function withSheetRows({ code, message }, { sample, diagnostics }) {
  const numbers = sample.sheet_rows;
  if (numbers?.length !== diagnostics.rows) return { code, message };
  const renumbered = (_, words, places) => `these${words}rows ${places.replace(/\d+/g, (place) => numbers[place])}`;
  return { code, message: message.replace(/these, counting from 0,( depend[^:]*: )(\d+(?:, \d+)*)/, renumbered) };
}

export function showVerdict(reply, problem, targets) {
  showHeading(reply, problem, targets);
  showStatus(reply);
  showFigures(reply, targets);
  const notes = [];
  if (targets.length > MOST_LISTED) notes.push(`These are the first ${MOST_LISTED} of ${count(targets.length)} targets. `);
  if (hasFTest(reply)) notes.push("A small p says that the features, taken together, explain more than chance would. ");
  byId("fit").replaceChildren(...notes, ...problem.leftOut);
  const implied = lacksFreedom(reply) ? IMPLIED : [];
  const warnings = reply.warnings.filter(({ code }) => !implied.includes(code));
  byId("warnings").replaceChildren(...notices(warnings.map((warning) => withSheetRows(warning, reply))));
}
