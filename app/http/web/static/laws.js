// The figures of the Explore view, from replies of /v1/spectrum.

import { errorAxis, stepAxis } from "./convergence.js";
import { number } from "./format.js";
import { methodName } from "./methods.js";
import { linear } from "./scales.js";

const LOOKS = {
  optimal: ["blue", "line"],
  cg: ["grey", "ring"],
  heavy_ball: ["green short-dashed", "line"],
  heavy_ball_baseline: ["gold dotted", "line"],
  refreshed: ["pink dash-dot", "line"],
};
/** Where float64 leaves a squared error. */
const FLOOR = 1e-30;

const curve = ({ density }) => density.x.map((x, i) => [x, density.y[i]]);

/** `draw` may be missing, as it comes later than the laws. */
export function densities({ srht, gaussian }, draw) {
  const [low, high] = gaussian.edges;
  const pad = 0.04 * (high - low);
  // With m near d there is a spike at zero, and with m near n one at 1. Either would flatten all the rest.
  const peak = (law) => Math.max(0, ...curve(law).filter(([x]) => x > pad).map(([, y]) => y));
  const level = Math.min(Math.max(peak(srht), peak(gaussian)), 4 * peak(gaussian));
  const { edges, density } = draw?.histogram ?? { density: [] };
  const top = Math.max(1.25 * level, ...density.filter((y) => y < 2.5 * level));
  const span = (law) => law.edges.map((x) => number(x)).join(" to ");
  return {
    title: `Eigenvalue densities: SRHT from ${span(srht)}, Gaussian from ${span(gaussian)}`,
    height: 360,
    x: linear("Eigenvalue of UᵀSᵀSU", Math.max(0, low - pad), high + pad),
    y: linear("Density", 0, top),
    series: [
      { name: "One real SRHT", look: "blue", marks: ["bar"], points: density.map((y, i) => [edges[i], y, edges[i + 1]]) },
      { name: "SRHT law", look: "blue", marks: ["line"], points: curve(srht) },
      { name: "Gaussian law", look: "orange dashed", marks: ["line"], points: curve(gaussian) },
      ...srht.atoms.map(({ at, mass }) => ({
        name: `SRHT point mass: ${number(100 * mass)}% at ${number(at)}`,
        look: "green",
        marks: ["line", "dot"],
        points: [[at, -top], [at, top]],
      })),
    ],
  };
}

/** Each series also has its method's `rate`. */
export function errorCurves({ srht, gaussian }) {
  const one = (law, method, name, [look, mark]) => ({
    name,
    look,
    marks: [mark],
    rate: law.rates[method],
    points: law.error_curves[method] ? [1, ...law.error_curves[method]].map((y, t) => [t, y]) : [],
  });
  const series = [
    ...Object.entries(LOOKS).map(([method, look]) => one(srht, method, methodName(method), look)),
    one(gaussian, "optimal", `${methodName("optimal")}, Gaussian sketch`, ["orange dashed", "line"]),
  ];
  const values = series.flatMap(({ points }) => points.map(([, y]) => y)).filter((y) => y != null);
  return {
    title: "Predicted error by step for each method, on a log scale. The table below has the rates.",
    legend: false,
    x: stepAxis(srht.predicted_error.length),
    y: errorAxis(Math.max(FLOOR, Math.min(...values)), Math.max(...values)),
    series,
  };
}
