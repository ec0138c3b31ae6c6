// The sketch at work on the user's own file: how its steps converge, and its spectrum beside the law.
//
// After a direct solve there is no sketch to show, so the same problem is solved once more with one.

import { address, json } from "./api.js";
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
const QUICK_SECONDS = 3;
const QUICK_COLUMNS = 500;
/** Enough for some twenty steps: a larger sketch would leave little to watch. */
const ROWS_PER_COLUMN = 16;
const LEAST_ROWS = 128;
const PRECONDITIONERS = {
  dual: "With more columns than rows, the work was done on the rows’ side, where the factor is smaller.",
  woodbury: "The ridge lets a sketch have fewer rows than there are columns, and only that small sketch was factored.",
  diagonal: "Nothing was factored: each column was only scaled, which takes little memory however many there are.",
  fixed_effects: "Columns with many labels were taken as fixed effects, and only the other columns were factored.",
};

let pending = null;

export const stopSketch = () => pending?.abort();

const say = (sentence) => byId("sketch-note").append(`${sentence} `);

const among = (options, ...names) => Object.fromEntries(Object.entries(options).filter(([name]) => names.includes(name)));

/** The same problem, without what needs a factor of all of A. The clusters stay, as they decide which rows are dropped. */
function sketched({ query, parts, reading }, { diagnostics, ridge, seed }, largestSize) {
  const wanted = Math.max(ROWS_PER_COLUMN * diagnostics.columns, LEAST_ROWS);
  const size = Math.min(wanted, largestSize, Math.floor(diagnostics.rows / 2));
  const same = { ...reading, ...among(query, "intercept", "missing", "weights", "groups"), ...(ridge && { ridge }) };
  return { query: { method: "optimal", sketch_size: size, seed: query.seed ?? seed, ...same }, parts };
}

/** The rows of a sketch that the service has the memory for, or 0 if it would refuse one. */
async function affordableSize({ rows, columns }, signal) {
  try {
    const plan = await json(address("v1/plan", { n: rows, d: columns, method: "optimal" }), { signal });
    return columns <= QUICK_COLUMNS ? Infinity : plan.sketch_size;
  } catch (error) {
    if (error.status === 413) return 0;
    throw error;
  }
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
  byId("sketch-title").textContent = sketch_size === null ? "The steps" : "The sketch at work";
  const whole = diagnostics.preconditioner === "dual" ? plural(diagnostics.columns, "column") : plural(diagnostics.rows, "row");
  fillFigures(byId("sketch-figures"), [
    sketch_size !== null && [`Sketch (${embedding})`, `${count(sketch_size)} of ${whole}`],
    ["Steps", count(diagnostics.iterations)],
    rates?.predicted != null && ["Predicted rate", number(rates.predicted)],
    rates?.observed != null && ["Observed rate", number(rates.observed)],
    ...more,
  ]);
  const figure = convergence(history);
  byId("sketch-plots").hidden = false;
  plot(byId("error-plot"), figure);
  const source = sketch_size === null ? "as the steps estimate it" : "estimated from the sketch";
  byId("error-note").textContent = figure
    ? `The error is ‖A(x − x*)‖², ${source}, where x* is the exact answer. A rate is its factor per step.`
    : "No steps were needed or taken, so there is no error curve.";
}

function showSpectrum(draw) {
  const [low, high] = draw.theory.edges;
  const strays = !draw.theory.atoms.length && draw.eigenvalues.some((value) => value < low || value > high);
  byId("spectrum").hidden = false;
  plot(byId("spectrum-plot"), ownSpectrum(draw));
  byId("spectrum-note").textContent =
    "How such a sketch distorts this file’s features, without intercept or weights: 1 is no distortion. " +
    "The law needs only the sizes, and its edges set the rate." +
    (strays ? " An eigenvalue outside them, as chance gave here, can slow the steps." : "");
}

async function work(reply, problem, largestSize, watching) {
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
    solved = await ask("v1/solve", sketched(problem, reply, largestSize), "Solving with a sketch…");
    showSteps(solved, [["Differs from direct by", number(difference(reply, solved), 2)]]);
    byId("sketch-note").textContent =
      `The answer above came from a direct solve. Here is the same problem by ${methodName(solved.method).toLowerCase()} ` +
      `on a sketch, in ${duration(solved.diagnostics.seconds.total)}. The difference is relative to the largest coefficient.`;
    const news = solved.warnings.filter(({ code }) => !reply.warnings.some((known) => known.code === code));
    byId("sketch-warnings").replaceChildren(...news.map((warning) => notice(warning, "plain")));
  }
  showSpectrum(await ask("v1/spectrum", spectrumOf(problem, solved), "Drawing the spectrum…"));
}

async function start(reply, problem, largestSize, signal) {
  const button = byId("sketch-run");
  if (button === document.activeElement) byId("sketch-title").focus();
  button.hidden = true;
  byId("sketch-warnings").replaceChildren();
  try {
    await work(reply, problem, largestSize, { signal });
  } catch (error) {
    if (signal.aborted) return;
    byId("sketch-warnings").append(notice(error));
    button.hidden = error.status === 413;
  }
  byId("sketch-doing").textContent = "";
}

/** Starts the rest of the work if it is quick, offers it if it is not, and says so if the service would refuse it. */
async function offer(reply, problem, signal) {
  const { columns, seconds } = reply.diagnostics;
  const isDirect = reply.method === "direct";
  byId("sketch-doing").textContent = "Planning…";
  const largestSize = await affordableSize(reply.diagnostics, signal);
  signal.throwIfAborted();
  byId("sketch-doing").textContent = "";
  if (!largestSize) {
    if (isDirect) say("A sketch of so many columns would not fit in the service’s memory.");
    return;
  }
  if (isDirect) say("A sketch can solve the same problem.");
  byId("sketch-run").textContent = isDirect ? "Solve it with a sketch" : "Draw its spectrum";
  byId("sketch-run").onclick = () => start(reply, problem, largestSize, signal);
  const isQuick = seconds.total < QUICK_SECONDS && columns <= QUICK_COLUMNS && isKept(problem.parts.data);
  if (isQuick) await start(reply, problem, largestSize, signal);
  else byId("sketch-run").hidden = false;
}

export function showSketch(reply, problem) {
  const { rows, columns, preconditioner } = reply.diagnostics;
  const usedSketch = reply.sketch_size !== null;
  const tookSteps = reply.method !== "direct";
  // A sketch that gave the answer is part of its evidence, and anything else comes after it.
  byId(usedSketch ? "fitted" : "shell-and-time").before(byId("sketch"));
  byId("sketch-title").textContent = "The sketch";
  for (const id of ["sketch-figures", "sketch-note", "sketch-warnings", "sketch-doing", "spectrum-note"]) byId(id).replaceChildren();
  for (const id of ["sketch-plots", "spectrum", "sketch-shell", "sketch-run"]) byId(id).hidden = true;
  for (const id of ["error-plot", "spectrum-plot"]) plot(byId(id), null);
  if (tookSteps) showSteps(reply);
  if (!usedSketch) say("No sketch was used.");
  if (preconditioner in PRECONDITIONERS) say(PRECONDITIONERS[preconditioner]);
  // The law of the spectrum is that of a sketch with more rows than columns.
  if (tookSteps && !(usedSketch && preconditioner === "dense")) return;
  if (!tookSteps && rows < 4 * (columns + 1)) {
    say("A sketch is for tables with many more rows than columns, and this one has too few.");
    return;
  }
  pending = new AbortController();
  const { signal } = pending;
  offer(reply, problem, signal).catch((error) => {
    if (signal.aborted) return;
    byId("sketch-doing").textContent = "";
    byId("sketch-warnings").append(notice(error));
  });
}
