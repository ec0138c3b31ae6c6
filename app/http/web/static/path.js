// The ridge path: how well each ridge predicts, and what it does to the coefficients.

import { columnName, forTarget, split } from "./coefficients.js";
import { byId } from "./dom.js";
import { count, number, plural } from "./format.js";
import { plot } from "./plot.js";
import { around, logarithmic } from "./scales.js";

const LOOKS = ["blue", "orange dashed", "green dash-dot", "pink short-dashed", "gold dotted"];
const MOST_LINES = 40;
/** Errors further apart than this go on a log scale. */
const WIDE = 100;

function errorFigure({ ridge, path }, x) {
  const points = path.ridge.map((each, i) => [each, path.loo_error[i]]);
  const errors = path.loo_error.filter((error) => error != null);
  if (!errors.length) return null;
  const [least, greatest] = [Math.min(...errors), Math.max(...errors)];
  const label = "Mean squared error";
  return {
    title: `Leave-one-out error by ridge: least at ${number(ridge)}, where it is ${number(least, 4)}`,
    x,
    y: least > 0 && greatest > WIDE * least ? logarithmic(label, least, greatest) : around(label, least, greatest),
    series: [
      { name: "Leave-one-out error", look: "blue", marks: points.length > 20 ? ["line"] : ["line", "dot"], points },
      { name: "Chosen", look: "orange", marks: ["ring", "dot"], points: points.filter(([each]) => each === ridge) },
    ],
  };
}

/** The largest coefficients of the first target. */
function coefficientFigure(reply, problem, x) {
  const { ridge, path } = reply;
  const fits = split(path.x).real;
  const lines = fits[0].map((_, j) => {
    const values = fits.map((fit) => forTarget(fit[j], 0));
    return { j, values, size: Math.max(...values.map(Math.abs)) };
  });
  const drawn = lines.sort((a, b) => b.size - a.size).slice(0, MOST_LINES);
  const values = drawn.flatMap((line) => line.values);
  const [least, greatest] = [Math.min(0, ...values), Math.max(0, ...values)];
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

export function showPath(reply, problem, targets) {
  const { ridge, path } = reply;
  byId("path").hidden = !path;
  if (!path) return;
  const x = logarithmic("Ridge", path.ridge[0], path.ridge.at(-1));
  plot(byId("loo-plot"), errorFigure(reply, x));
  plot(byId("path-plot"), coefficientFigure(reply, problem, x));
  const freedom = path.degrees_of_freedom[path.ridge.indexOf(ridge)];
  const columns = reply.diagnostics.columns;
  byId("path-note").textContent =
    `Of ${plural(path.ridge.length, "ridge")} tried, ${number(ridge)} best predicts each row from all the others. ` +
    `That fit has ${number(freedom)} degrees of freedom.` +
    (columns > MOST_LINES ? ` The ${MOST_LINES} largest of ${count(columns)} coefficients are drawn.` : "") +
    (targets.length > 1 ? " The lines are those of the first target." : "");
}
