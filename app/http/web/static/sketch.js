// The sketch at work on the user's own file: how its steps converge, and its spectrum beside the law.
//
// After a direct solve there is no sketch to show, so the same problem is solved once more with one.

import { split } from "./coefficients.js";
import { convergence } from "./convergence.js";
import { curlLine } from "./curl.js";
import { byId, fillFigures } from "./dom.js";
import { count, duration, number, plural } from "./format.js";
import { compute } from "./job.js";
import { isKept } from "./kept.js";
import { ownSpectrum } from "./laws.js";
import { methodName } from "./methods.js";
import { plot } from "./plot.js";
import { notice } from "./wording.js";

/** Past either of these, or if the file would have to be sent again, the work waits until it is asked for. */
const [QUICK_SECONDS, QUICK_COLUMNS] = [3, 500];
/** Enough for some twenty steps: a larger sketch would leave little to watch. */
const [ROWS_PER_COLUMN, LEAST_ROWS] = [16, 128];

let pending = null;

export const stopSketch = () => pending?.abort();

const among = (options, ...names) => Object.fromEntries(Object.entries(options).filter(([name]) => names.includes(name)));

/** The same problem, without what needs a factor of all of A. The clusters stay, as they decide which rows are dropped. */
function sketched({ query, parts, reading }, { diagnostics, ridge, seed }) {
  const size = Math.min(Math.max(ROWS_PER_COLUMN * diagnostics.columns, LEAST_ROWS), Math.floor(diagnostics.rows / 2));
  const same = { ...reading, ...among(query, "intercept", "missing", "weights", "groups"), ...(ridge && { ridge }) };
  return { query: { method: "optimal", sketch_size: size, seed: query.seed ?? seed, ...same }, parts };
}

function spectrumOf({ query, parts, reading }, { embedding, sketch_size, seed }) {
  return {
    query: { embedding, sketch_size, seed: query.seed ?? seed, ...reading, ...among(query, "missing", "weights", "groups") },
    parts: among(parts, "data", "target", "features", "exclude", "categorical"),
  };
}

/** The greatest difference between two solutions, beside the greatest coefficient. */
function difference(...replies) {
  const [first, second] = replies.map(({ x }) => Object.values(split(x)).flat(2));
  const greatest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return greatest(first.map((value, j) => value - second[j])) / (greatest(first) || 1);
}

function showSteps({ diagnostics, embedding, history, rates, sketch_size }, more = []) {
  fillFigures(byId("sketch-figures"), [
    [`Sketch (${embedding})`, `${count(sketch_size)} of ${plural(diagnostics.rows, "row")}`],
    ["Steps", count(diagnostics.iterations)],
    rates?.predicted != null && ["Predicted rate", number(rates.predicted)],
    rates?.observed != null && ["Observed rate", number(rates.observed)],
    ...more,
  ]);
  const figure = convergence(history);
  byId("sketch-plots").hidden = false;
  plot(byId("error-plot"), figure);
  byId("error-note").textContent = figure
    ? "The error is ‖A(x − x*)‖², estimated from the sketch, where x* is the exact answer. A rate is its factor per step."
    : "No steps were needed or taken, so there is no error curve.";
}

function showSpectrum(draw) {
  const [low, high] = draw.theory.edges;
  const strays = !draw.theory.atoms.length && draw.eigenvalues.some((value) => value < low || value > high);
  plot(byId("spectrum-plot"), ownSpectrum(draw));
  byId("spectrum-note").textContent =
    "How such a sketch distorts this file’s features, without intercept or weights: 1 is no distortion. " +
    "The law needs only the sizes, and its edges set the rate." +
    (strays ? " An eigenvalue outside them, as chance gave here, can slow the steps." : "");
}

async function work(reply, problem, watching) {
  const lines = [];
  const ask = async (path, sent, doing) => {
    byId("sketch-doing").textContent = doing;
    const answer = await compute(path, sent, watching);
    watching.signal.throwIfAborted();
    lines.push(curlLine(path, sent));
    byId("sketch-curl").textContent = lines.join("\n\n");
    byId("sketch-shell").hidden = false;
    return answer;
  };
  let solved = reply;
  if (reply.method === "direct") {
    solved = await ask("v1/solve", sketched(problem, reply), "Solving with a sketch…");
    showSteps(solved, [["Differs from direct by", number(difference(reply, solved), 2)]]);
    byId("sketch-note").textContent =
      `The answer above came from a direct solve. Here is the same problem by ${methodName(solved.method).toLowerCase()} ` +
      `on a sketch, in ${duration(solved.diagnostics.seconds.total)}. The difference is relative to the largest coefficient.`;
    const news = solved.warnings.filter(({ code }) => !reply.warnings.some((known) => known.code === code));
    byId("sketch-warnings").replaceChildren(...news.map((warning) => notice(warning, "plain")));
  }
  showSpectrum(await ask("v1/spectrum", spectrumOf(problem, solved), "Drawing the spectrum…"));
}

async function start(reply, problem) {
  const { signal } = (pending = new AbortController());
  const button = byId("sketch-run");
  if (button === document.activeElement) byId("sketch-title").focus();
  button.hidden = true;
  byId("sketch-warnings").replaceChildren();
  try {
    await work(reply, problem, { signal });
  } catch (error) {
    if (signal.aborted) return;
    byId("sketch-warnings").append(notice(error));
    button.hidden = false;
  }
  byId("sketch-doing").textContent = "";
}

export function showSketch(reply, problem) {
  const { rows, columns, seconds } = reply.diagnostics;
  const direct = reply.method === "direct";
  // A sketch that gave the answer is part of its evidence, and any other comes after it.
  byId(direct ? "predictions" : "estimates").before(byId("sketch"));
  for (const id of ["sketch-figures", "sketch-note", "sketch-warnings", "sketch-doing", "spectrum-note"]) byId(id).replaceChildren();
  byId("sketch-plots").hidden = byId("sketch-shell").hidden = byId("sketch-run").hidden = true;
  for (const id of ["error-plot", "spectrum-plot"]) plot(byId(id), null);
  if (direct && rows < 4 * (columns + 1)) {
    byId("sketch-note").textContent = "A sketch is for tables with many more rows than columns, and this one has too few.";
    return;
  }
  if (direct) byId("sketch-note").textContent = "The answer above came from a direct solve. A sketch can solve the same problem.";
  else showSteps(reply);
  byId("sketch-run").textContent = direct ? "Solve it with a sketch" : "Draw its spectrum";
  byId("sketch-run").onclick = () => start(reply, problem);
  if (seconds.total < QUICK_SECONDS && columns <= QUICK_COLUMNS && isKept(problem.parts.data)) start(reply, problem);
  else byId("sketch-run").hidden = false;
}
