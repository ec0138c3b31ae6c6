// The Solve view: from a file to its columns, and from those to a result.

import { address, upload } from "./api.js";
import { chosen, offerColumns, startColumns } from "./columns.js";
import { byId, notice } from "./dom.js";
import { EXAMPLE_OPTIONS, exampleFile } from "./example.js";
import { bytes, plural } from "./format.js";
import { solveAsJob } from "./job.js";
import { METHODS } from "./methods.js";
import { watchProgress } from "./progress.js";
import { showResult } from "./result.js";
import { selection } from "./selection.js";

let file = null;
let example = null;
let running = null;

const controls = (id) => [...byId(id).querySelectorAll("[name]")];

/** The options that are set in one part of the form. The service checks them, and words any refusal. */
function optionsIn(id) {
  const options = {};
  for (const { name, type, value, checked } of controls(id)) {
    const given = type === "checkbox" ? checked && (value === "on" ? "true" : value) : value.trim();
    if (given) options[name] = name in options ? `${options[name]},${given}` : given;
  }
  return options;
}

function setOptions(id, options = {}) {
  for (const control of controls(id)) {
    if (control.type === "checkbox") control.checked = options[control.name] ?? control.defaultChecked;
    else control.value = options[control.name] ?? control.options?.[0].value ?? "";
  }
}

function showPanel(shown) {
  for (const id of ["primer", "progress", "result"]) byId(id).hidden = id !== shown;
}

/** Runs one task at a time: a new one cancels the last. */
async function run(task, { phases }) {
  running?.abort();
  const mine = (running = new AbortController());
  for (const id of ["solve-error", "file-warnings", "announcement"]) byId(id).replaceChildren();
  showPanel("progress");
  try {
    await task({ signal: mine.signal, ...watchProgress({ phases }) });
  } catch (error) {
    if (mine.signal.aborted) return;
    showPanel("primer");
    byId("solve-error").replaceChildren(notice(error, "error"));
    byId("solve-error").scrollIntoView({ block: "nearest" });
  }
}

function cancel() {
  running.abort();
  showPanel("primer");
  byId("solve-error").replaceChildren(notice({ message: "Cancelled." }, "plain"));
  byId(byId("choices").hidden ? "file" : "run").focus();
}

async function inspect(watching) {
  byId("choices").hidden = true;
  byId("file-name").textContent = file.name;
  byId("file-facts").textContent = bytes(file.size);
  let preview;
  try {
    preview = await upload(address("v1/inspect", { rows: 3, ...optionsIn("reading") }), { data: file }, watching);
  } finally {
    // A file that was refused may be a CSV that needs these options.
    if (!watching.signal.aborted) byId("reading").hidden = preview !== undefined && preview.input.format !== "csv";
  }
  const shape = `${plural(preview.rows, "row")} × ${plural(preview.columns.length, "column")}`;
  byId("file-facts").textContent = `${shape}, ${bytes(file.size)}`;
  offerColumns(preview);
  byId("choices").hidden = false;
  return preview;
}

const look = () =>
  run(async (watching) => {
    const { warnings } = await inspect(watching);
    showPanel("primer");
    byId("file-warnings").replaceChildren(...warnings.map((warning) => notice(warning)));
    byId("announcement").textContent = `Read ${byId("file-facts").textContent}. Choose the target, then solve.`;
  }, { phases: false });

async function solve(watching) {
  const { columns, b } = chosen();
  const { lists, weights } = selection(columns);
  const labels = (role) => columns.filter((column) => column.role === role).map(({ label }) => label);
  const problem = {
    // As a form field, a weights column with a name like [1] would be taken for the weights themselves.
    query: { ...optionsIn("options"), ...optionsIn("reading"), ...(weights && { weights }) },
    parts: { data: file, ...(b && { b }), ...lists },
    labels: { feature: labels("feature"), target: labels("target") },
    isExample: file === example,
  };
  byId("progress").scrollIntoView({ block: "nearest" });
  const reply = await solveAsJob(problem, watching);
  watching.signal.throwIfAborted();
  showResult(reply, problem);
  showPanel("result");
  byId("verdict").focus();
}

function take(picked) {
  if (!picked) return;
  // The example's sketch size and seed suit no other file.
  if (file === example) setOptions("options");
  setOptions("reading");
  file = picked;
  look();
}

function runExample() {
  file = example ??= exampleFile();
  setOptions("reading");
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
  acceptDrops();
  byId("example").onclick = runExample;
  byId("cancel").onclick = cancel;
  byId("reading").onchange = look;
  byId("file").onchange = ({ target: input }) => {
    take(input.files[0]);
    input.value = ""; // so that the same file, once mended, can be chosen again
  };
  byId("problem").onsubmit = (event) => {
    event.preventDefault();
    if (!byId("choices").hidden) run(solve, { phases: true });
  };
}
