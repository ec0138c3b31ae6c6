// The Solve view: from a file to its columns, and from those to a result.

import { Problem } from "./api.js";
import { startBounds } from "./bounds.js";
import { chosen, columnsInUse, leaveOut, offerColumns, setAsideRowLabels, startColumns } from "./columns.js";
import { byId } from "./dom.js";
import { EXAMPLE_OPTIONS, exampleFile } from "./example.js";
import { bytes, count, plural } from "./format.js";
import { culpritsOf, lossOfRows, lostRows } from "./gaps.js";
import { compute } from "./job.js";
import { keepOnly, send } from "./kept.js";
import { METHODS } from "./methods.js";
import { optionsIn, reconcile, setOptions } from "./options.js";
import { posed } from "./problem.js";
import { watchProgress } from "./progress.js";
import { decimalMark, offerReading, resetReading } from "./reading.js";
import { refusal } from "./refusal.js";
import { leaveResult, showResult } from "./result.js";
import { forgetTyped } from "./typed.js";
import { notice, notices } from "./wording.js";

/** Enough to tell a column that numbers the rows. */
const FIRST_ROWS = 30;

let file = null;
let example = null;
let running = null;
/** What the first look showed: the file's `rows`, its `gaps`, and whether it `isComplex`, which bars some options. */
let facts = {};

function showPanel(shown) {
  for (const id of ["primer", "progress", "result"]) byId(id).hidden = id !== shown;
}

const currentLoss = () => lossOfRows(facts.gaps, columnsInUse());

/** Brings the rest of the form into line with a change. */
function refresh() {
  const targets = chosen().columns.filter(({ role }) => role === "target");
  reconcile({ isComplex: facts.isComplex, hasOneTarget: targets.length === 1 });
  setAsideRowLabels();
  const loss = currentLoss();
  const note = byId("missing-note");
  note.classList.toggle("why", Boolean(loss));
  note.replaceChildren();
  if (loss) note.append(`That ${byId("missing").checked ? "drops" : "would drop"} ${lostRows(loss)}: `, culpritsOf(loss), ".");
}

/** A sentence on the missing values of a second file, if a solve was refused for one and that file has any. */
async function gapsOfSecondFile(error, watching) {
  const { b } = chosen();
  if (!b || !["missing_value", "not_finite"].includes(error.code)) return undefined;
  const looked = await send("v1/inspect", { query: { rows: 0, gaps: true }, parts: { data: b } }, watching).catch(() => null);
  const gaps = looked?.reply.gaps;
  const lost = gaps?.patterns?.reduce((sum, { rows }) => sum + rows, 0);
  return lost ? `The second file lacks a value in ${count(lost)} of ${plural(gaps.rows, "row")}.` : undefined;
}

/** Runs one task at a time: a new one cancels the last. */
async function run(task, { phases }) {
  running?.abort();
  leaveResult();
  const mine = new AbortController();
  running = mine;
  for (const id of ["solve-error", "file-warnings", "announcement"]) byId(id).replaceChildren();
  showPanel("progress");
  try {
    await task({ signal: mine.signal, ...watchProgress({ phases }) });
  } catch (error) {
    const elsewhere = await gapsOfSecondFile(error, { signal: mine.signal });
    if (mine.signal.aborted) return;
    showPanel("primer");
    byId("solve-error").replaceChildren(refusal(error, { loss: currentLoss(), leaveOut, elsewhere }));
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

/** A file whose gaps cannot be counted, as for lack of memory, may still be solved on some of its columns. */
async function firstLook(watching) {
  const query = { rows: FIRST_ROWS, ...optionsIn("reading") };
  const ask = async (more) => (await send("v1/inspect", { query: { ...query, ...more }, parts: { data: file } }, watching)).reply;
  try {
    return await ask({ gaps: true });
  } catch (error) {
    if (error.status !== 413 && error.code !== "damaged_file") throw error;
    return ask({});
  }
}

async function inspect(watching) {
  byId("choices").hidden = true;
  byId("file-name").textContent = file.name;
  byId("file-facts").textContent = bytes(file.size);
  keepOnly(file);
  forgetTyped();
  let preview;
  try {
    preview = await firstLook(watching);
  } finally {
    if (!watching.signal.aborted) offerReading(preview?.input.parts.data);
  }
  const { columns, first_rows: firstRows, gaps } = preview;
  const isComplex = firstRows.some((row) => row.some((cell, j) => columns[j].numeric && /^\S*\dj\)?$/.test(cell)));
  facts = { rows: gaps?.rows ?? preview.rows, gaps, isComplex };
  byId("file-facts").textContent = `${plural(facts.rows, "row")} × ${plural(columns.length, "column")}, ${bytes(file.size)}`;
  offerColumns(preview);
  offerIntercept(preview);
  byId("choices").hidden = false;
  refresh();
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

/** A reference level that is no longer among the rows used gives way to the usual one, which the result names. */
async function fit(watching) {
  const problem = posed(file, facts);
  keepOnly(file, problem.parts.b);
  try {
    const reply = await compute("v1/solve", { query: { ...problem.query, ...problem.extras }, parts: problem.parts }, watching);
    return { problem, reply };
  } catch (error) {
    if (!problem.parts.reference || !/\breference\b/.test(error.message)) throw error;
    for (const column of problem.features) column.reference = undefined;
    return fit(watching);
  }
}

async function solve(watching) {
  if (!byId("fold-column").closest(".field").hidden && !chosen().folds) {
    throw new Problem("Choose a column under {fold-column}.", "invalid_option");
  }
  byId("progress").scrollIntoView({ block: "nearest" });
  const { problem, reply } = await fit(watching);
  watching.signal.throwIfAborted();
  showResult(reply, { ...problem, decimalMark: decimalMark(problem.reading, reply.input), isExample: file === example });
  showPanel("result");
  byId("verdict").focus();
}

function take(picked) {
  if (!picked) return;
  // The example's sketch size and seed suit no other file.
  if (file === example) setOptions("options");
  // Leave to drop the last file's rows is no leave to drop this one's.
  byId("missing").checked = false;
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
  byId("choices").oninput = refresh;
  byId("choices").onchange = refresh;
  byId("file").onchange = ({ target: input }) => {
    take(input.files[0]);
    input.value = ""; // so that the same file, once mended, can be chosen again
  };
  byId("problem").onsubmit = (event) => {
    event.preventDefault();
    if (!byId("choices").hidden) run(solve, { phases: true });
  };
}
