// Predictions from a finished solve, for its own file or another, as a CSV to download.

import { split } from "./coefficients.js";
import { csv } from "./csv.js";
import { curlLine } from "./curl.js";
import { byId, download } from "./dom.js";
import { plural } from "./format.js";
import { compute } from "./job.js";
import { keepOnly, send } from "./kept.js";
import { notice, notices } from "./wording.js";

let pending = null;

export const stopPredictions = () => pending?.abort();

/** What a prediction uses of a reply. Names that do not tell the columns apart are left out, and positions do it. */
function modelFile({ x, intercept, column_names, target_names, categories, status, warnings }, { places }) {
  const names = places && !categories ? null : column_names;
  const model = { x, intercept, column_names: names, target_names, categories, status, warnings };
  return new File([JSON.stringify(model)], "model.json", { type: "application/json" });
}

function predictionsCsv(predictions, targets) {
  const { real, imag } = split(predictions);
  const header = imag
    ? ["real", "imaginary"].flatMap((part) => targets.map((target) => `predicted ${target} (${part} part)`))
    : targets.map((target) => `predicted ${target}`);
  return csv(["row", ...header], real.map((values, i) => [i, values, imag ? imag[i] : []].flat()));
}

/** Another file of the same kind is read as the first was, but for the sheet. */
async function requestFor(file, { parts, reading, places, width }, watching) {
  const own = file === parts.data;
  const { sheet, ...alike } = reading;
  const query = own ? reading : file.type === parts.data.type ? alike : {};
  // Columns that go by position are either laid out as in the first file, or are the features alone.
  const look = () => send("v1/inspect", { query: { rows: 0, ...query }, parts: { data: file } }, watching);
  const laidOutAlike = places && (own || (await look()).reply.columns.length === width);
  return { query: { missing: "drop", ...query }, parts: { data: file, ...(laidOutAlike && { features: places }) } };
}

async function predict(file, model, problem, targets) {
  stopPredictions();
  const { signal } = (pending = new AbortController());
  reset("Predicting…");
  try {
    const { query, parts } = await requestFor(file, problem, { signal });
    const sent = { query, parts: { model, ...parts } };
    const { predictions, warnings } = await compute("v1/predict", sent, { signal });
    signal.throwIfAborted();
    download(predictionsCsv(predictions, targets), "predictions.csv");
    byId("predict-note").textContent = `Saved predictions.csv, with ${plural(split(predictions).real.length, "row")}.`;
    byId("predict-warnings").replaceChildren(...notices(warnings.filter(({ code }) => code !== "unused_data")));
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

export function offerPredictions(reply, problem, targets) {
  const model = modelFile(reply, problem);
  reset("");
  byId("predict-own").onclick = () => predict(problem.parts.data, model, problem, targets);
  byId("predict-other").onclick = () => byId("new-rows").click();
  byId("new-rows").onchange = ({ target: input }) => {
    if (input.files[0]) predict(input.files[0], model, problem, targets);
    input.value = "";
  };
  byId("save-model").onclick = () => download(model, model.name);
}
