// The Explore view: three sliders, and what follows from them.

import { address, json } from "./api.js";
import { byId, fillTable } from "./dom.js";
import { realDraw } from "./draw.js";
import { count, number } from "./format.js";
import { densities, errorCurves } from "./laws.js";
import { legendEntry, plot } from "./plot.js";
import { notice } from "./wording.js";

const NAMES = ["n", "d", "m"];
const STEPS = 20;
const LAW_DELAY_MS = 30;
const DRAW_DELAY_MS = 200;

let pending = null;

/** The sliders hold base-2 logarithms on one scale. The one that moved pushes the others, to keep d < m ≤ n. */
function keepOrder(moved) {
  const [n, d, m] = NAMES.map(byId);
  const [step, least, most] = [+d.step, +d.min, +d.max];
  n.value = Math.max(n.value, least + 1);
  d.value = Math.min(d.value, most - step);
  m.value = Math.max(m.value, least + step);
  if (moved === d) m.value = Math.max(m.value, +d.value + step);
  if (moved === n) m.value = Math.min(m.value, n.value);
  d.value = Math.min(d.value, m.value - step);
  n.value = Math.max(n.value, Math.ceil(m.value));
}

function readSizes() {
  const sizes = {};
  for (const name of NAMES) {
    sizes[name] = Math.round(2 ** byId(name).value);
    byId(`${name}-value`).textContent = count(sizes[name]);
    byId(name).setAttribute("aria-valuetext", count(sizes[name]));
  }
  return sizes;
}

async function pause(milliseconds, signal) {
  await new Promise((resolve) => setTimeout(resolve, milliseconds));
  signal.throwIfAborted();
}

function showLaws(laws) {
  const figure = errorCurves(laws);
  plot(byId("curves-plot"), figure);
  fillTable(byId("rates"), ["Method", "Rate"], figure.series.map((one) => [legendEntry(one), number(one.rate)]));
  plot(byId("density-plot"), densities(laws));
}

function showDraw(laws, draw) {
  const { n, d, m, factor } = draw.sizes;
  plot(byId("density-plot"), densities(laws, draw));
  byId("draw-note").textContent =
    `The bars are one sketch of ${count(m)} rows, drawn just now from a random ${count(n)} × ${count(d)} matrix. ` +
    (factor > 1 ? `That is scaled down ${count(factor)} times to be quick; the law depends only on the ratios. ` : "") +
    `Its Kolmogorov-Smirnov distance from the law is ${number(draw.ks_distance, 2)}.`;
}

/** A newer call aborts this one wherever it has got to, so a stale reply is never shown. */
export async function explore() {
  pending?.abort();
  const { signal } = (pending = new AbortController());
  const sizes = readSizes();
  const law = (embedding) => json(address("v1/spectrum", { embedding, ...sizes, steps: STEPS }), { signal });
  byId("draw-note").textContent = "Drawing a real sketch…";
  try {
    await pause(LAW_DELAY_MS, signal);
    const [srht, gaussian] = await Promise.all([law("srht"), law("gaussian")]);
    signal.throwIfAborted();
    byId("explore-error").replaceChildren();
    showLaws({ srht, gaussian });
    await pause(DRAW_DELAY_MS, signal);
    const draw = await realDraw(sizes, signal);
    signal.throwIfAborted();
    showDraw({ srht, gaussian }, draw);
  } catch (error) {
    if (signal.aborted) return;
    byId("draw-note").textContent = "";
    byId("explore-error").replaceChildren(notice(error, "error"));
  }
}

export function startExplore() {
  byId("sizes").oninput = ({ target }) => {
    keepOrder(target);
    explore();
  };
  byId("redraw").onclick = explore;
}
