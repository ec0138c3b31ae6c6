// Figures from replies of /v1/spectrum.

import { errorAxis, stepAxis } from "./convergence.js";
import { number, percent, plural } from "./format.js";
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
/** With fewer eigenvalues than this a histogram says little, so each is drawn. */
const FEW = 40;
const EIGENVALUE = "Eigenvalue of UᵀSᵀSU";

const curve = ({ density }) => density.x.map((x, i) => [x, density.y[i]]);

const bars = ({ edges, density }) => density.map((y, i) => [edges[i], y, edges[i + 1]]);

const span = (ends) => ends.map((x) => number(x)).join(" to ");

const atoms = (law, name, top) =>
  law.atoms.map(({ at, mass }) => ({
    name: `${name}: ${percent(mass)} at ${number(at)}`,
    look: "green",
    marks: ["line", "dot"],
    points: [[at, -top], [at, top]],
  }));

/** One real sketch beside its law. */
export function ownSpectrum({ eigenvalues, histogram, theory }) {
  const ends = [eigenvalues[0], eigenvalues.at(-1)];
  const [low, high] = [Math.min(ends[0], theory.edges[0]), Math.max(ends[1], theory.edges[1])];
  const pad = 0.06 * (high - low) || 0.1;
  const few = eigenvalues.length < FEW;
  const top = 1.1 * Math.max(...curve(theory).map(([, y]) => y), ...(few ? [] : histogram.density), 1e-3);
  const name = `This file’s ${plural(eigenvalues.length, "eigenvalue")}`;
  return {
    title: `${name} run from ${span(ends)}, and the law from ${span(theory.edges)}`,
    x: linear(EIGENVALUE, Math.max(0, low - pad), high + pad),
    y: linear("Density", 0, top),
    series: [
      { name: "Law", look: "orange dashed", marks: ["line"], points: curve(theory) },
      { name, look: "blue", marks: [few ? "dot" : "bar"], points: few ? eigenvalues.map((x) => [x, top / 25]) : bars(histogram) },
      ...atoms(theory, "Point mass", top),
    ],
  };
}

/** `draw` may be missing, as it comes later than the laws. */
export function densities({ srht, gaussian }, draw) {
  const [low, high] = gaussian.edges;
  const pad = 0.04 * (high - low);
  // With m near d there is a spike at zero, and with m near n one at 1. Either would flatten all the rest.
  const peak = (law) => Math.max(0, ...curve(law).filter(([x]) => x > pad).map(([, y]) => y));
  const level = Math.min(Math.max(peak(srht), peak(gaussian)), 4 * peak(gaussian));
  const histogram = draw?.histogram ?? { density: [] };
  const top = Math.max(1.25 * level, ...histogram.density.filter((y) => y < 2.5 * level));
  return {
    title: `Eigenvalue densities: SRHT from ${span(srht.edges)}, Gaussian from ${span(gaussian.edges)}`,
    height: 360,
    x: linear(EIGENVALUE, Math.max(0, low - pad), high + pad),
    y: linear("Density", 0, top),
    series: [
      { name: "One real SRHT", look: "blue", marks: ["bar"], points: bars(histogram) },
      { name: "SRHT law", look: "blue", marks: ["line"], points: curve(srht) },
      { name: "Gaussian law", look: "orange dashed", marks: ["line"], points: curve(gaussian) },
      ...atoms(srht, "SRHT point mass", top),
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
