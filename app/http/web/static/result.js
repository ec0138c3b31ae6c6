// A finished solve.

import { coefficients, coefficientsCsv } from "./coefficients.js";
import { curlLine } from "./curl.js";
import { byId, download, fillTable, svg } from "./dom.js";
import { showEstimates } from "./estimates.js";
import { showFitted } from "./fitted.js";
import { duration } from "./format.js";
import { hasKey } from "./key.js";
import { modelOf } from "./model.js";
import { showPath } from "./path.js";
import { offerPredictions, stopPredictions } from "./predictions.js";
import { PHASES } from "./progress.js";
import { showReferences } from "./references.js";
import { showSketch, stopSketch } from "./sketch.js";
import { offerTyped, stopTyped } from "./typed.js";
import { showVerdict } from "./verdict.js";

const TIMED = { decode: "Decode", ...PHASES };

function showSeconds({ total, ...phases }) {
  const bar = (seconds) =>
    svg("svg", { "aria-hidden": true }, svg("rect", { width: `${(100 * seconds) / total}%`, height: "100%", rx: 2 }));
  const rows = Object.entries(phases).map(([phase, seconds]) => [TIMED[phase] ?? phase, bar(seconds), duration(seconds)]);
  fillTable(byId("seconds"), [], [...rows, ["Total", "", duration(total)]]);
}

function showCurl(reply, { query, parts, isExample }) {
  // The seed that was drawn makes the command give the very same x.
  const line = curlLine("v1/solve", { query: { ...query, seed: query.seed ?? reply.seed }, parts });
  const advice = `Run it in the folder that holds the data${hasKey() ? ", with your key in SKETCHLS_KEY" : ""}.`;
  byId("curl").textContent = line;
  byId("curl-note").textContent = advice;
  byId("save-example").hidden = !isExample;
  byId("save-example").onclick = () => download(parts.data, parts.data.name);
  byId("copy").onclick = async () => {
    try {
      await navigator.clipboard.writeText(line);
      byId("curl-note").textContent = `Copied. ${advice}`;
    } catch {
      // Browsers keep the clipboard from a page that came over plain HTTP.
      getSelection().selectAllChildren(byId("curl"));
      byId("curl-note").textContent = `Selected: press Ctrl+C or ⌘C to copy it. ${advice}`;
    }
  };
}

/** Ends what the last result still has under way. */
export function leaveResult() {
  stopSketch();
  stopTyped();
  stopPredictions();
}

/** `problem` is from `posed`, in problem.js. */
export function showResult(reply, problem) {
  const x = coefficients(reply, problem);
  const model = modelOf(reply, problem, x.targets);
  showVerdict(reply, problem, x.targets);
  showFitted(reply, problem, x.targets);
  showEstimates(x, reply, problem);
  showReferences(reply, problem);
  showPath(reply, problem, x.targets);
  showSketch(reply, problem);
  offerTyped(reply, problem, model);
  offerPredictions(model, problem);
  showSeconds(reply.diagnostics.seconds);
  showCurl(reply, problem);
  byId("save-x").onclick = () => download(coefficientsCsv(x), "x.csv");
}
