// Choosing the target and the features from a file's columns.

import { clearBounds, offerBounds } from "./bounds.js";
import { byId, html } from "./dom.js";
import { count, number, plural } from "./format.js";
import { isFeature } from "./selection.js";

const ROLES = { feature: "Number", labels: "Labels", target: "Target", weights: "Weights", unused: "Leave out" };
const MOST_LISTED = 100;
const FEW = 12;
/** Text with more levels than this is left out until it is asked for, as each level is a coefficient. */
const MOST_LEVELS = 100;

let columns = [];
/** Where b is when no column is the target: "inside" the file, as in an npz, or in a "second" one. */
let elsewhere = "second";

const having = (role) => columns.filter((column) => column.role === role);

const matching = () => columns.filter(({ label }) => label.toLowerCase().includes(byId("filter").value.toLowerCase()));

/** The columns with their roles and, if there are such, the column of the clusters and the file that holds b. */
export const chosen = () => ({
  columns,
  clusters: byId("covariance").value === "cluster" ? columns[byId("groups").value] : undefined,
  b: byId("second").hidden ? undefined : byId("b-file").files[0],
});

const featureRole = ({ numeric, categorical }) => (numeric ? "feature" : categorical ? "labels" : "unused");

const firstRole = (column) =>
  column.numeric || (column.levels > 1 && column.levels <= MOST_LEVELS) ? featureRole(column) : "unused";

/** `preview` is the reply of /v1/inspect. */
export function offerColumns(preview) {
  columns = preview.columns.map((column, index) => ({
    ...column,
    index,
    label: column.name || `column ${index}`,
    cells: preview.first_rows.map((row) => row[index]),
    role: firstRole(column),
  }));
  const numeric = having("feature");
  const named = numeric.filter(({ index }) => preview.target_columns.includes(index));
  elsewhere = preview.separate_b ? "inside" : "second";
  if (!preview.separate_b) for (const target of named.length ? named : numeric.slice(-1)) target.role = "target";

  const options = html("optgroup", { label: "A column" });
  for (const { label, index } of numeric) options.append(new Option(label, index));
  byId("target").replaceChildren(
    new Option(elsewhere === "inside" ? "The b in this file" : "From a second file…", "elsewhere"),
    html("option", { value: "several", hidden: true }, "Several columns"),
    ...(elsewhere === "inside" ? [] : [options]),
  );
  byId("groups").replaceChildren(new Option("Choose a column", ""));
  for (const { label, index, levels, numeric, cells } of columns) {
    // Levels go uncounted where there are very many, and clusters may be any number.
    if (levels === null ? numeric && !cells.every((cell) => cell === null || Number.isInteger(cell)) : levels < 2) continue;
    byId("groups").append(new Option(levels ? `${label} (${count(levels)})` : label, index));
  }
  clearBounds();
  byId("filter").value = byId("b-file").value = "";
  byId("columns").open = columns.length <= FEW;
  list();
}

function summarize() {
  const targets = having("target");
  byId("target").value = targets.length > 1 ? "several" : (targets[0]?.index ?? "elsewhere");
  byId("second").hidden = targets.length > 0 || elsewhere === "inside";
  const [unused, features] = [having("unused").length, columns.filter(isFeature)];
  offerBounds(features);
  byId("column-count").textContent = [
    plural(features.length, "feature"),
    targets.length > 1 && plural(targets.length, "target"),
    unused && `${count(unused)} left out`,
  ].filter(Boolean).join(", ");
}

function roleMenu(column) {
  const { numeric, categorical } = column;
  const may = { feature: numeric, labels: categorical, target: numeric && elsewhere !== "inside", weights: numeric, unused: true };
  const roles = Object.entries(ROLES).filter(([role]) => may[role]);
  const menu = html("select", { "aria-label": `Role of ${column.label}`, disabled: roles.length === 1 });
  menu.append(...roles.map(([role, label]) => new Option(label, role, false, role === column.role)));
  menu.onchange = () => {
    for (const other of menu.value === "weights" ? having("weights") : []) {
      other.role = "unused";
      if (other.menu) other.menu.value = other.role;
    }
    column.role = menu.value;
    summarize();
  };
  return (column.menu = menu);
}

function list() {
  const found = matching();
  const cell = (value) => (typeof value === "number" ? number(value, 6).replaceAll(",", "") : value || "n/a");
  const item = (column) => {
    const values = (column.numeric ? column.cells : [...new Set(column.cells)]).map(cell).join(" · ");
    const sample = column.numeric ? values : column.levels ? `${plural(column.levels, "level")}: ${values}` : column.kind;
    const words = html("div", {}, html("bdi", {}, column.label), html("span", { class: "hint" }, sample));
    return html("li", {}, words, roleMenu(column));
  };
  byId("column-list").replaceChildren(...found.slice(0, MOST_LISTED).map(item));
  const more = found.length - MOST_LISTED;
  byId("column-more").textContent =
    more > 0 ? `And ${count(more)} more. Find them by name or number.` : found.length ? "" : "No column has that name.";
  summarize();
}

export function startColumns() {
  let setAside = null;
  byId("target").onchange = ({ target: menu }) => {
    for (const column of having("target")) column.role = "feature";
    if (columns[menu.value]) columns[menu.value].role = "target";
    list();
  };
  byId("groups").onchange = ({ target: menu }) => {
    // The number of a cluster is seldom a quantity. The one that this set aside before is given back.
    if (setAside?.role === "unused") setAside.role = "feature";
    setAside = columns[menu.value]?.role === "feature" ? columns[menu.value] : null;
    if (setAside) setAside.role = "unused";
    list();
  };
  byId("filter").oninput = list;
  byId("filter").addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  for (const [id, applies, role] of [
    ["use-all", ({ role }) => role === "unused", featureRole],
    ["use-none", isFeature, () => "unused"],
  ]) {
    byId(id).onclick = () => {
      for (const column of matching().filter(applies)) column.role = role(column);
      list();
      byId("columns").dispatchEvent(new Event("change", { bubbles: true }));
    };
  }
}
