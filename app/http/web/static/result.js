// A finished solve.

import { MOST_SHOWN, coefficients, coefficientsCsv, forTarget, showCoefficients } from "./coefficients.js";
import { convergence } from "./convergence.js";
import { curlLine } from "./curl.js";
import { byId, download, fillTable, html, notice, svg } from "./dom.js";
import { count, duration, number, plural } from "./format.js";
import { hasKey } from "./key.js";
import { methodName } from "./methods.js";
import { plot } from "./plot.js";
import { PHASES } from "./progress.js";

const MOST_FITS = 5;

function showSummary(reply) {
  const { diagnostics: facts, rates } = reply;
  const shape = `${plural(facts.rows, "row")} × ${plural(facts.columns, "column")}`;
  byId("verdict").textContent = `${methodName(reply.method)}: ${shape} in ${duration(facts.seconds.total)}`;
  byId("status").textContent = reply.status;
  byId("status").classList.toggle("good", reply.status === "converged");
  byId("reason").textContent = reply.reason;
  const backward = [facts.backward_error].flat();
  const figures = [
    reply.sketch_size && [`Sketch (${reply.embedding})`, plural(reply.sketch_size, "row")],
    ["Steps", count(facts.iterations)],
    rates?.predicted != null && ["Predicted rate", number(rates.predicted)],
    rates?.observed != null && ["Observed rate", number(rates.observed)],
    facts.rank < facts.columns && ["Rank", count(facts.rank)],
    ["Condition number", number(facts.condition_number)],
    ["Backward error", number(backward.includes(null) ? null : Math.max(...backward), 2)],
  ];
  const figure = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  byId("figures").replaceChildren(...figures.filter(Boolean).map(figure));
  byId("warnings").replaceChildren(...reply.warnings.map((warning) => notice(warning)));
}

function showErrors(reply) {
  const figure = reply.method === "direct" ? null : convergence(reply.history);
  plot(byId("error-plot"), figure);
  byId("error-note").textContent = figure
    ? "The error is ‖A(x − x*)‖², estimated from the sketch, where x* is the exact answer. A rate is its factor per step."
    : reply.method === "direct"
      ? "A direct solve has no rate to plot. Choose the method Optimal momentum to watch a sketch converge."
      : "No steps were needed or taken, so there is no error curve.";
}

const TIMED = { decode: "Decode", ...PHASES };

function showSeconds({ total, ...phases }) {
  const bar = (seconds) =>
    svg("svg", { "aria-hidden": true }, svg("rect", { width: `${(100 * seconds) / total}%`, height: "100%", rx: 2 }));
  const rows = Object.entries(phases).map(([phase, seconds]) => [TIMED[phase] ?? phase, bar(seconds), duration(seconds)]);
  fillTable(byId("seconds"), [], [...rows, ["Total", "", duration(total)]]);
}

function showFit({ statistics, diagnostics }, targets) {
  const fit = (target, k) => {
    const of = (value) => number(forTarget(value, k), 4);
    const more = statistics ? `, residual standard deviation ${of(statistics.residual_std)}, R² ${of(statistics.r_squared)}` : "";
    return `Residual norm ${of(diagnostics.residual_norm)}${more}${targets.length > 1 ? ` for ${target}` : ""}.`;
  };
  byId("fit").textContent = targets.slice(0, MOST_FITS).map(fit).join(" ");
}

function showCurl(reply, { query, parts, isExample }) {
  // The seed that was drawn makes the command give the very same x.
  const line = curlLine({ query: { ...query, seed: query.seed ?? reply.seed }, parts }, hasKey());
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

/** `problem` is what was sent: its `query` and `parts`, the `labels` of its columns by role, and whether it `isExample`. */
export function showResult(reply, problem) {
  const x = coefficients(reply, { labels: problem.labels, intercept: "intercept" in problem.query });
  showSummary(reply);
  showErrors(reply);
  showCoefficients(byId("coefficients"), x);
  byId("x-count").textContent = `${x.records.length > MOST_SHOWN ? `first ${MOST_SHOWN} of ` : ""}${count(x.records.length)}`;
  showFit(reply, x.targets);
  showSeconds(reply.diagnostics.seconds);
  showCurl(reply, problem);
  byId("save-x").onclick = () => download(coefficientsCsv(x), "x.csv");
}
