// The ridge path: how well each ridge predicts, and what it does to the coefficients.

import { columnName, forTarget, split } from "./coefficients.js";
import { byId, named, offerTargets } from "./dom.js";
import { count, number, plural } from "./format.js";
import { plot } from "./plot.js";
import { around, logarithmic } from "./scales.js";

const LOOKS = ["blue", "orange dashed", "green dash-dot", "pink short-dashed", "gold dotted"];
const MOST_LINES = 40;
/** Errors further apart than this go on a log scale. */
const WIDE = 100;

export const errorName = (path) => (path.cv_error ? "Held-out error" : "Leave-one-out error");

/** The mean squared error of each ridge: target k's if each target has its own ridge, and otherwise their average. */
const errorsOf = (path, k) => (path.cv_error ?? path.loo_error).map((error) => forTarget(error, k));

const placeOfChosen = ({ ridge, path }, k) => path.ridge.indexOf(forTarget(ridge, k));

/** That of target k's ridge, or null if all that is known is an average over the targets. */
export function errorOfChosen(reply, k) {
  const isAverage = !Array.isArray(reply.ridge) && [reply.diagnostics.residual_norm].flat().length > 1;
  return isAverage ? null : errorsOf(reply.path, k)[placeOfChosen(reply, k)];
}

function errorFigure(reply, k, x) {
  const { path } = reply;
  const errors = errorsOf(path, k);
  const known = errors.filter((error) => error != null);
  if (!known.length) return null;
  const points = path.ridge.map((ridge, i) => [ridge, errors[i]]);
  const chosen = points[placeOfChosen(reply, k)];
  const least = Math.min(...known);
  const greatest = Math.max(...known);
  const axis = least > 0 && greatest > WIDE * least ? logarithmic : around;
  return {
    title: `${errorName(path)} by ridge: least at ${number(chosen[0])}, where it is ${number(least, 4)}`,
    x,
    y: axis("Mean squared error", least, greatest),
    series: [
      { name: errorName(path), look: "blue", marks: points.length > 20 ? ["line"] : ["line", "dot"], points },
      { name: "Chosen", look: "orange", marks: ["ring", "dot"], points: [chosen] },
    ],
  };
}

/** The largest coefficients of target k. */
function coefficientFigure(reply, problem, k, x) {
  const { ridge, path } = reply;
  const fits = split(path.x).real;
  const lines = fits[0].map((_, j) => {
    const values = fits.map((fit) => forTarget(fit[j], k));
    return { j, values, size: Math.max(...values.map(Math.abs)) };
  });
  const drawn = lines.sort((a, b) => b.size - a.size).slice(0, MOST_LINES);
  const values = drawn.flatMap((line) => line.values);
  const least = Math.min(0, ...values);
  const greatest = Math.max(0, ...values);
  const series = drawn.map(({ j, values }, rank) => ({
    name: rank < LOOKS.length && columnName(reply, problem, j),
    look: LOOKS[rank] ?? "grey faint",
    marks: [values.length > 1 ? "line" : "dot"],
    points: values.map((value, i) => [path.ridge[i], value]),
  }));
  const span = greatest - least || 1;
  const chosen = { look: "grey short-dashed rule", marks: ["line"], points: [[ridge, least - span], [ridge, greatest + span]] };
  return {
    title: `The ${plural(drawn.length, "largest coefficient")} by ridge`,
    x,
    y: around(path.x.imag ? "Real part" : "Coefficient", least, greatest),
    series: [chosen, ...series.slice(LOOKS.length), ...series.slice(0, LOOKS.length)],
  };
}

/** What is predicted from what, as nodes. */
function heldOut({ query, folds }) {
  if (folds !== undefined) return ["the rows of each ", named(folds), " from all the others"];
  if (query.folds) return [`each of ${query.folds} runs of consecutive rows from the others`];
  return ["each row from all the others"];
}

function explain(reply, problem, targets, k) {
  const { ridge, path, diagnostics } = reply;
  const freedom = path.degrees_of_freedom[placeOfChosen(reply, k)];
  const words = [`Of ${plural(path.ridge.length, "ridge")} tried, ${number(forTarget(ridge, k))} best predicts `, ...heldOut(problem)];
  if (Array.isArray(ridge)) words.push(", for ", named(targets[k]));
  else if (targets.length > 1) words.push(", on average over the targets");
  words.push(`. That fit has ${number(freedom)} effective coefficients.`);
  if (path.x && diagnostics.columns > MOST_LINES) {
    words.push(` The ${MOST_LINES} largest of ${count(diagnostics.columns)} coefficients are drawn.`);
  }
  byId("path-note").replaceChildren(...words);
}

export function showPath(reply, problem, targets) {
  const { path } = reply;
  byId("path").hidden = !path;
  if (!path) return;
  const x = logarithmic("Ridge", path.ridge[0], path.ridge.at(-1));
  // With a ridge for each target, the service gives no coefficients along the path.
  byId("path-plot").hidden = !path.x;
  offerTargets(byId("path-target"), targets, (k) => {
    plot(byId("loo-plot"), errorFigure(reply, k, x));
    plot(byId("path-plot"), path.x && coefficientFigure(reply, problem, k, x));
    explain(reply, problem, targets, k);
  });
}
