// Choosing the target and the features from a file's columns.

import { byId, html } from "./dom.js";
import { count, number, plural } from "./format.js";

const ROLES = { feature: "Feature", target: "Target", weights: "Weights", unused: "Leave out" };
const MOST_LISTED = 100;
const FEW = 12;

let columns = [];
/** Where b is when no column is the target: "inside" the file, as in an npz, or in a "second" one. */
let elsewhere = "second";

const having = (role) => columns.filter((column) => column.role === role);

const matching = () => columns.filter(({ label }) => label.toLowerCase().includes(byId("filter").value.toLowerCase()));

/** The columns with their roles, and the file that holds b if there is one. */
export const chosen = () => ({ columns, b: byId("second").hidden ? undefined : byId("b-file").files[0] });

/** `preview` is the reply of /v1/inspect. */
export function offerColumns(preview) {
  columns = preview.columns.map((column, index) => ({
    ...column,
    index,
    label: column.name || `column ${index}`,
    cells: preview.first_rows.map((row) => row[index]),
    role: column.numeric ? "feature" : "unused",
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
  byId("filter").value = byId("b-file").value = "";
  byId("columns").open = columns.length <= FEW;
  list();
}

function summarize() {
  const targets = having("target");
  byId("target").value = targets.length > 1 ? "several" : (targets[0]?.index ?? "elsewhere");
  byId("second").hidden = targets.length > 0 || elsewhere === "inside";
  const unused = having("unused").length;
  byId("column-count").textContent = [
    plural(having("feature").length, "feature"),
    targets.length > 1 && plural(targets.length, "target"),
    unused && `${count(unused)} left out`,
  ].filter(Boolean).join(", ");
}

function roleMenu(column) {
  const roles = Object.entries(ROLES).filter(([role]) => role !== "target" || elsewhere !== "inside");
  const menu = html("select", { "aria-label": `Role of ${column.label}`, disabled: !column.numeric });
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
  const cell = (value) => (typeof value === "number" ? number(value, 6) : value || "n/a");
  const item = (column) => {
    const sample = column.numeric ? column.cells.map(cell).join(" · ") : column.kind;
    const words = html("div", {}, html("bdi", {}, column.label), html("span", { class: "hint" }, sample));
    return html("li", {}, words, roleMenu(column));
  };
  byId("column-list").replaceChildren(...found.slice(0, MOST_LISTED).map(item));
  const more = found.length - MOST_LISTED;
  byId("column-more").textContent =
    more > 0 ? `And ${count(more)} more. Find them by name or number.` : found.length ? "" : "No column has that name.";
  summarize();
}

function recast(from, to, among) {
  for (const column of among) if (column.numeric && column.role === from) column.role = to;
}

export function startColumns() {
  byId("target").onchange = ({ target: menu }) => {
    recast("target", "feature", columns);
    if (columns[menu.value]) columns[menu.value].role = "target";
    list();
  };
  byId("filter").oninput = list;
  byId("filter").addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  for (const [id, from, to] of [["use-all", "unused", "feature"], ["use-none", "feature", "unused"]]) {
    byId(id).onclick = () => {
      recast(from, to, matching());
      list();
    };
  }
}
