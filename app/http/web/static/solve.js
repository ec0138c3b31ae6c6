// The Solve view: from a file to its columns, and from those to a result.

import { boundOptions, startBounds } from "./bounds.js";
import { chosen, offerColumns, startColumns } from "./columns.js";
import { byId, html } from "./dom.js";
import { EXAMPLE_OPTIONS, exampleFile } from "./example.js";
import { bytes, plural } from "./format.js";
import { compute } from "./job.js";
import { keepOnly, send } from "./kept.js";
import { METHODS } from "./methods.js";
import { fitOptions, optionsIn, reconcile, setOptions } from "./options.js";
import { watchProgress } from "./progress.js";
import { offerReading, resetReading } from "./reading.js";
import { leaveResult, showResult } from "./result.js";
import { isFeature, selection } from "./selection.js";
import { notice, notices } from "./wording.js";

let file = null;
let example = null;
let running = null;
/** Whether the file holds complex numbers, which some options do not take. */
let isComplex = false;

function showPanel(shown) {
  for (const id of ["primer", "progress", "result"]) byId(id).hidden = id !== shown;
}

/** The commonest refusal of a first file has its cure in it. */
function refusal(error) {
  const words = notice(error, "error");
  if (words.querySelector("[href='#missing']") && !byId("missing").checked) {
    const cure = html("button", { type: "button" }, "Drop those rows and solve");
    cure.onclick = () => {
      byId("missing").checked = true;
      byId("problem").requestSubmit();
    };
    words.append(cure);
  }
  return words;
}

/** Runs one task at a time: a new one cancels the last. */
async function run(task, { phases }) {
  running?.abort();
  leaveResult();
  const mine = (running = new AbortController());
  for (const id of ["solve-error", "file-warnings", "announcement"]) byId(id).replaceChildren();
  showPanel("progress");
  try {
    await task({ signal: mine.signal, ...watchProgress({ phases }) });
  } catch (error) {
    if (mine.signal.aborted) return;
    showPanel("primer");
    byId("solve-error").replaceChildren(refusal(error));
    byId("solve-error").scrollIntoView({ block: "nearest" });
  }
}

function cancel() {
  running.abort();
  showPanel("primer");
  byId("solve-error").replaceChildren(notice({ message: "Cancelled." }, "plain"));
  byId(byId("choices").hidden ? "file" : "run").focus();
}

/** It is on, unless the file has settled the matter. */
function offerIntercept({ columns, first_rows: rows, separate_b: whole }) {
  const constant = columns.some(({ numeric, levels }, j) => numeric && levels === 1 && rows.every((row) => row[j]));
  const why = whole ? "holds A and b as they are to be solved" : constant && "has a constant column";
  if (why || byId("intercept-note").textContent) byId("intercept").checked = !why;
  byId("intercept-note").textContent = why ? `Off at first, as the file ${why}.` : "";
}

async function inspect(watching) {
  byId("choices").hidden = true;
  byId("file-name").textContent = file.name;
  byId("file-facts").textContent = bytes(file.size);
  keepOnly(file);
  let preview;
  try {
    const query = { rows: 3, ...optionsIn("reading") };
    preview = (await send("v1/inspect", { query, parts: { data: file } }, watching)).reply;
  } finally {
    if (!watching.signal.aborted) offerReading(preview?.input.parts.data);
  }
  const shape = `${plural(preview.rows, "row")} × ${plural(preview.columns.length, "column")}`;
  byId("file-facts").textContent = `${shape}, ${bytes(file.size)}`;
  offerColumns(preview);
  offerIntercept(preview);
  isComplex = preview.first_rows.some((row) => row.some((cell, j) => preview.columns[j].numeric && /^\S*\dj\)?$/.test(cell)));
  byId("choices").hidden = false;
  reconcile({ isComplex });
  return preview;
}

const look = () =>
  run(async (watching) => {
    const { warnings } = await inspect(watching);
    showPanel("primer");
    // The menu of sheets shows which one was read.
    byId("file-warnings").replaceChildren(...notices(warnings.filter(({ code }) => code !== "sheet_guessed")));
    byId("announcement").textContent = `Read ${byId("file-facts").textContent}. Choose the target, then solve.`;
  }, { phases: false });

/** The `query` and `parts` of a solve, and what its result needs to know of the file. */
function posed() {
  const { columns, clusters, b } = chosen();
  const { lists, singles, places } = selection(columns, clusters);
  const labels = (test) => columns.filter(test).map(({ label }) => label);
  const reading = optionsIn("reading");
  return {
    // As a form field, a weights column with a name like [1] would be taken for the weights themselves.
    query: { ...fitOptions(), ...reading, ...singles },
    parts: { data: file, ...(b && { b }), ...lists, ...boundOptions() },
    reading,
    places,
    width: columns.length,
    labels: { feature: labels(isFeature), target: labels(({ role }) => role === "target") },
    clusters: clusters?.label,
    isPlain: columns.every(({ name }) => name === null),
    isExample: file === example,
  };
}

async function solve(watching) {
  const problem = posed();
  keepOnly(file, problem.parts.b);
  byId("progress").scrollIntoView({ block: "nearest" });
  const reply = await compute("v1/solve", problem, watching);
  watching.signal.throwIfAborted();
  showResult(reply, problem);
  showPanel("result");
  byId("verdict").focus();
}

function take(picked) {
  if (!picked) return;
  // The example's sketch size and seed suit no other file.
  if (file === example) setOptions("options");
  resetReading();
  file = picked;
  look();
}

function runExample() {
  file = example ??= exampleFile();
  resetReading();
  setOptions("options", EXAMPLE_OPTIONS);
  run(async (watching) => {
    await inspect(watching);
    await solve(watching);
  }, { phases: true });
}

function acceptDrops() {
  const dragging = (on) => (event) => {
    if (!event.dataTransfer.types.includes("Files") || event.target === byId("b-file")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", on);
    if (event.type !== "drop") return;
    location.hash = "solve";
    take(event.dataTransfer.files[0]);
  };
  addEventListener("dragover", dragging(true));
  addEventListener("dragleave", dragging(false));
  addEventListener("drop", dragging(false));
}

export function startSolve() {
  byId("method").append(...Object.entries(METHODS).map(([method, label]) => new Option(label, method)));
  startColumns();
  startBounds();
  acceptDrops();
  byId("example").onclick = runExample;
  byId("cancel").onclick = cancel;
  byId("reading").onchange = look;
  byId("choices").oninput = byId("choices").onchange = () => reconcile({ isComplex });
  byId("file").onchange = ({ target: input }) => {
    take(input.files[0]);
    input.value = ""; // so that the same file, once mended, can be chosen again
  };
  byId("problem").onsubmit = (event) => {
    event.preventDefault();
    if (!byId("choices").hidden) run(solve, { phases: true });
  };
}
