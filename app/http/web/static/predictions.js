// Predictions for the rows of a file, as a CSV to download that keeps the rows' own columns.

import { forTarget, split } from "./coefficients.js";
import { asWritten, csv } from "./csv.js";
import { curlLine } from "./curl.js";
import { byId, download } from "./dom.js";
import { percent, plural } from "./format.js";
import { compute } from "./job.js";
import { keepOnly, send } from "./kept.js";
import { decimalMark } from "./reading.js";
import { notice, notices } from "./wording.js";

/** The cells of a larger file would be more text than a browser can parse at once. */
const MOST_BYTES_KEPT = 100e6;

let pending = null;

export const stopPredictions = () => pending?.abort();

/** Pairs of a heading and a function from a row's index to its cell. */
function csvColumns({ predictions, intervals, columns, sheet_rows: sheetRows }, { targets, confidence }) {
  const { real, imag } = split(predictions);
  const fields = [sheetRows ? ["sheet row", (i) => sheetRows[i]] : ["row", (i) => i]];
  for (const [j, { name, numeric, cells }] of (columns ?? []).entries()) {
    fields.push([name ?? `column ${j}`, (i) => (numeric ? asWritten(cells[i]) : cells[i])]);
  }
  for (const [k, target] of targets.entries()) {
    const heading = `predicted ${target}`;
    fields.push([imag ? `${heading} (real part)` : heading, (i) => forTarget(real[i], k)]);
    if (imag) fields.push([`${heading} (imaginary part)`, (i) => forTarget(imag[i], k)]);
    if (intervals) {
      fields.push([`${heading} (${percent(confidence)} low)`, (i) => forTarget(intervals[i][0], k)]);
      fields.push([`${heading} (${percent(confidence)} high)`, (i) => forTarget(intervals[i][1], k)]);
    }
  }
  return fields;
}

function predictionsCsv(reply, model, mark) {
  const fields = csvColumns(reply, model);
  const rows = split(reply.predictions).real.map((_, i) => fields.map(([, cell]) => cell(i)));
  return csv(fields.map(([heading]) => heading), rows, mark);
}

/** Another file of the same kind is read as the first was, but for the sheet. */
async function requestFor(file, model, { parts, reading, places, width }, watching) {
  const own = file === parts.data;
  const { sheet, ...alike } = reading;
  let layout = {};
  if (own) layout = reading;
  else if (file.type === parts.data.type) layout = alike;
  // Columns that go by position are either laid out as in the first file, or are the features alone.
  const look = () => send("v1/inspect", { query: { rows: 0, ...layout }, parts: { data: file } }, watching);
  const laidOutAlike = places && (own || (await look()).reply.columns.length === width);
  return {
    query: { missing: "drop", ...layout, ...(!model.noIntervals && { interval: "observation" }) },
    parts: { model: model.file, data: file, ...(laidOutAlike && { features: places }) },
  };
}

/** The reply has the rows' own columns, unless they are too many for the service or the browser. */
async function predictionsFor({ query, parts }, watching) {
  if (parts.data.size <= MOST_BYTES_KEPT) {
    try {
      return await compute("v1/predict", { query: { ...query, keep_columns: true }, parts }, watching);
    } catch (error) {
      if (error.status !== 413) throw error;
    }
  }
  return compute("v1/predict", { query, parts }, watching);
}

function describe({ predictions, columns, sheet_rows: sheetRows }) {
  const sentences = [`Saved predictions.csv, with ${plural(split(predictions).real.length, "row")}.`];
  if (!columns) sentences.push("The file is too large for its own columns to be copied.");
  if (!sheetRows) sentences.push("Its column “row” counts from 0.");
  return sentences.join(" ");
}

async function predict(file, model, problem) {
  stopPredictions();
  pending = new AbortController();
  const { signal } = pending;
  reset("Predicting…");
  try {
    const sent = await requestFor(file, model, problem, { signal });
    const reply = await predictionsFor(sent, { signal });
    signal.throwIfAborted();
    download(predictionsCsv(reply, model, decimalMark(sent.query, reply.input)), "predictions.csv");
    byId("predict-note").textContent = describe(reply);
    const known = file === problem.parts.data ? model.warnings.map(({ message }) => message) : [];
    const news = reply.warnings.filter(({ code, message }) => code !== "unused_data" && !known.includes(message));
    byId("predict-warnings").replaceChildren(...notices(news));
    byId("predict-curl").textContent = curlLine("v1/predict", sent);
    byId("predict-shell").hidden = false;
  } catch (error) {
    if (signal.aborted) return;
    reset("");
    byId("predict-warnings").replaceChildren(notice(error, "error"));
  }
  keepOnly(problem.parts.data, problem.parts.b);
}

function reset(note) {
  byId("predict-note").textContent = note;
  byId("predict-warnings").replaceChildren();
  byId("predict-shell").hidden = true;
}

/** `model` is from `modelOf`. */
export function offerPredictions(model, problem) {
  reset("");
  byId("predict-own").onclick = () => predict(problem.parts.data, model, problem);
  byId("predict-other").onclick = () => byId("new-rows").click();
  byId("new-rows").onchange = ({ target: input }) => {
    if (input.files[0]) predict(input.files[0], model, problem);
    input.value = "";
  };
  byId("save-model").onclick = () => download(model.file, model.file.name);
}
