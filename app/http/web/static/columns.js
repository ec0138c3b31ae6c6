// Choosing the target, the features, the clusters and the folds from a file's columns.

import { clearBounds, offerBounds } from "./bounds.js";
import { firstChoice, holdsWholeNumbers, mayBeLabels } from "./defaults.js";
import { byId, html, joined, named } from "./dom.js";
import { count, number, plural } from "./format.js";
import { isFeature } from "./selection.js";

const ROLES = { feature: "Number", labels: "Labels", target: "Target", weights: "Weights", unused: "Leave out" };
const MOST_LISTED = 100;
const MOST_REASONS = 6;
const FEW = 12;
const CELLS_SHOWN = 3;
const LONGEST_TEXT = 24;
/** The menus whose column labels the rows, with what it is then said to hold. */
const ROW_LABELS = { groups: "clusters", "fold-column": "folds" };

let columns = [];
/** Where b is when no column is the target: "inside" the file, as in an npz, or in a "second" one. */
let elsewhere = "second";

const having = (role) => columns.filter((column) => column.role === role);

const matching = () => columns.filter(({ label }) => label.toLowerCase().includes(byId("filter").value.toLowerCase()));

/** The column that a menu names, if that menu is in use. */
function columnIn(id) {
  return byId(id).closest(".field").hidden ? undefined : columns[byId(id).value];
}

/** The columns with their roles and, if there are such, those of the clusters and the folds, and the file of b. */
export const chosen = () => ({
  columns,
  clusters: columnIn("groups"),
  folds: columnIn("fold-column"),
  b: byId("second").hidden ? undefined : byId("b-file").files[0],
});

/** The columns in which a missing value costs a row. */
export function columnsInUse() {
  const { clusters, folds } = chosen();
  return columns.filter((column) => column.role !== "unused" || column === clusters || column === folds);
}

function featureRole({ first, numeric, categorical }) {
  if (isFeature(first)) return first.role;
  if (numeric) return "feature";
  return categorical ? "labels" : "unused";
}

/** The target is the column that the file names as such, or else the last that holds measurements. */
function chooseTargets(places) {
  const numeric = columns.filter((column) => column.numeric);
  let targets = numeric.filter(({ index }) => places.includes(index));
  if (!targets.length) targets = having("feature").slice(-1);
  if (!targets.length) targets = numeric.slice(-1);
  for (const target of targets) target.role = "target";
}

function offerTargets() {
  const options = html("optgroup", { label: "A column" });
  for (const { label, index, numeric } of columns) {
    if (numeric) options.append(new Option(label, index));
  }
  byId("target").replaceChildren(
    new Option(elsewhere === "inside" ? "The b in this file" : "From a second file…", "elsewhere"),
    html("option", { value: "several", hidden: true }, "Several columns"),
  );
  if (elsewhere !== "inside") byId("target").append(options);
}

/** Levels go uncounted where there are very many, and clusters may be any number. */
function canLabelRows(column) {
  if (column.levels === null) return !column.numeric || holdsWholeNumbers(column);
  return column.levels > 1;
}

/** The service finds the folds by name alone, and takes a whole number for a count of them. */
function canHoldFolds(column) {
  const { name } = column;
  if (!name || /^\s*[-+]?\d+\s*$/.test(name) || !column.categorical || !canLabelRows(column)) return false;
  return !columns.some((other) => other !== column && other.name === name);
}

function offerRowLabels(id, offered) {
  byId(id).replaceChildren(new Option("Choose a column", ""));
  for (const { label, index, levels } of offered) {
    byId(id).append(new Option(levels ? `${label} (${count(levels)})` : label, index));
  }
}

/** `preview` is the reply of /v1/inspect. */
export function offerColumns(preview) {
  const rows = preview.gaps?.rows ?? preview.rows;
  columns = preview.columns.map((described, index) => {
    const column = {
      ...described,
      index,
      label: described.name || `column ${index}`,
      cells: preview.first_rows.map((row) => row[index]),
      missing: preview.gaps?.missing[index] ?? 0,
    };
    const first = firstChoice(column, rows, preview.columns.length);
    return { ...column, first, role: first.role };
  });
  elsewhere = preview.separate_b ? "inside" : "second";
  if (!preview.separate_b) chooseTargets(preview.target_columns);
  offerTargets();
  offerRowLabels("groups", columns.filter(canLabelRows));
  offerRowLabels("fold-column", columns.filter(canHoldFolds));
  clearBounds();
  byId("filter").value = "";
  byId("b-file").value = "";
  byId("columns").open = columns.length <= FEW;
  list();
}

export function leaveOut(column) {
  column.role = "unused";
  list();
}

/** Why the page left a column out, or nothing if it is in use or the person did. */
function reasonFor(column) {
  if (column.role !== "unused") return undefined;
  if (column.setAside) return `it holds the ${ROW_LABELS[column.setAside.by]}`;
  return column.first.reason;
}

/** A sentence on the columns that the page left out, as nodes. */
export function leftOut() {
  const unused = columns.filter(reasonFor);
  if (!unused.length) return [];
  const reasons = unused.slice(0, MOST_REASONS).map((column) => [named(column.label), ` (${reasonFor(column)})`]);
  if (unused.length > MOST_REASONS) reasons.push(`and ${count(unused.length - MOST_REASONS)} more`);
  return ["Left out: ", ...joined(reasons), "."];
}

function summarize() {
  const targets = having("target");
  byId("target").value = targets.length > 1 ? "several" : (targets[0]?.index ?? "elsewhere");
  byId("second").hidden = targets.length > 0 || elsewhere === "inside";
  const unused = having("unused").length;
  const features = columns.filter(isFeature);
  offerBounds(features);
  byId("column-count").textContent = [
    plural(features.length, "feature"),
    targets.length > 1 && plural(targets.length, "target"),
    unused && `${count(unused)} left out`,
  ].filter(Boolean).join(", ");
  byId("left-out").replaceChildren(...leftOut());
}

function roleMenu(column, onChange) {
  const { numeric } = column;
  const mayBeTarget = numeric && elsewhere !== "inside";
  const may = { feature: numeric, labels: mayBeLabels(column), target: mayBeTarget, weights: numeric, unused: true };
  const roles = Object.entries(ROLES).filter(([role]) => may[role]);
  const menu = html("select", { "aria-label": `Role of ${column.label}`, disabled: roles.length === 1 });
  menu.append(...roles.map(([role, label]) => new Option(label, role, false, role === column.role)));
  menu.onchange = () => {
    for (const other of menu.value === "weights" ? having("weights") : []) {
      other.role = "unused";
      if (other.menu) other.menu.value = other.role;
    }
    column.role = menu.value;
    onChange();
    summarize();
  };
  column.menu = menu;
  return menu;
}

function cellText(value) {
  if (Number.isSafeInteger(value)) return String(value).replace("-", "−");
  if (typeof value === "number") return number(value, 6).replaceAll(",", "");
  return value.length > LONGEST_TEXT ? `${value.slice(0, LONGEST_TEXT - 1)}…` : value;
}

/** A column's first few values, and what else there is to know of it. */
function sampleOf(column) {
  const present = column.cells.filter((cell) => cell !== null && cell !== "");
  const shown = column.numeric ? present : [...new Set(present)];
  const values = shown.slice(0, CELLS_SHOWN).map(cellText).join(" · ");
  let sample = values || (column.numeric ? "" : column.kind);
  if (!column.numeric && column.levels) sample = `${plural(column.levels, "level")}: ${sample}`;
  const missing = column.missing > 0 && `${count(column.missing)} missing`;
  return [sample, missing].filter(Boolean).join("; ");
}

function item(column) {
  const why = html("span", { class: "why", id: `why-${column.index}` });
  function explain() {
    const reason = reasonFor(column);
    const isBarred = !column.numeric && !mayBeLabels(column);
    why.textContent = reason ? `${isBarred ? "Cannot be used" : "Left out"}: ${reason}.` : "";
  }
  explain();
  const menu = roleMenu(column, explain);
  menu.setAttribute("aria-describedby", why.id);
  const words = html("div", {}, named(column.label), html("span", { class: "hint" }, sampleOf(column)));
  return html("li", {}, words, menu, why);
}

function list() {
  const found = matching();
  byId("column-list").replaceChildren(...found.slice(0, MOST_LISTED).map(item));
  const more = found.length - MOST_LISTED;
  byId("column-more").textContent = found.length ? "" : "No column has that name.";
  if (more > 0) byId("column-more").textContent = `And ${count(more)} more. Find them by name or number.`;
  summarize();
}

/**
 * Leaves out the columns of the clusters and the folds, and gives back those that no longer hold them. The number of
 * a cluster is seldom a quantity, and a fit without a fold knows nothing of that fold's own label.
 */
export function setAsideRowLabels() {
  let changed = false;
  for (const id of Object.keys(ROW_LABELS)) {
    const current = columnIn(id);
    const previous = columns.find(({ setAside }) => setAside?.by === id);
    if (previous === current) continue;
    changed = true;
    if (previous) {
      if (previous.role === "unused") previous.role = previous.setAside.role;
      previous.setAside = undefined;
    }
    if (current && !current.setAside) {
      current.setAside = { by: id, role: current.role };
      const isSpared = id === "groups" && current.role === "labels";
      if (isFeature(current) && !isSpared) current.role = "unused";
    }
  }
  if (changed) list();
}

function setRoles(applies, roleOf) {
  for (const column of matching().filter(applies)) column.role = roleOf(column);
  list();
  byId("columns").dispatchEvent(new Event("change", { bubbles: true }));
}

export function startColumns() {
  byId("target").onchange = ({ target: menu }) => {
    for (const column of having("target")) column.role = column.first.role;
    if (columns[menu.value]) columns[menu.value].role = "target";
    list();
  };
  byId("filter").oninput = list;
  byId("filter").addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  byId("use-all").onclick = () => setRoles(({ role }) => role === "unused", featureRole);
  byId("use-none").onclick = () => setRoles(isFeature, () => "unused");
}
