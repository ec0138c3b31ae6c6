// The plot of a solve's error against its steps.

import { number } from "./format.js";
import { linear, logarithmic } from "./scales.js";

const MOST_DOTS = 60;

export const stepAxis = (steps) => linear("Step", 0, steps, { whole: true });

export const errorAxis = (least, greatest) => logarithmic("Squared error, relative to the start", least, greatest);

/** `history` is as in a reply. Returns null if it has too little to draw. */
export function convergence(history) {
  const series = (name, field, look, marks) => ({ name, look, marks, points: history.map((at) => [at.t, at[field]]) });
  const predicted = series("Predicted", "predicted_error", "orange dashed", ["line"]);
  const measured = [
    // A line through the dots would hide the prediction, but too many dots would too.
    series("Observed", "error_estimate", "blue", [history.length > MOST_DOTS ? "line" : "dot"]),
    series("Against a direct solve", "error", "green", ["ring"]),
  ];
  const values = measured.flatMap(({ points }) => points.map(([, y]) => y)).filter((y) => y > 0);
  if (history.length < 2 || !values.length) return null;
  const last = history.at(-1);
  return {
    title: `Error by step on a log scale: ${number(last.error_estimate)} of its first value after step ${last.t}`,
    x: stepAxis(last.t),
    // The prediction knows no rounding and falls for ever, so only measurements set the range.
    y: errorAxis(values.reduce((a, b) => Math.min(a, b)) / 10, values.reduce((a, b) => Math.max(a, b))),
    series: [predicted, ...measured].filter(({ points }) => points.some(([, y]) => y != null)),
  };
}
