// Bounds on the coefficients: a pair for all of them, and a row for each column that has its own.

import { byId, html } from "./dom.js";
import { escaped, referenceAmong } from "./selection.js";

const SIDES = ["lower", "upper"];

let features = [];
let rows = [];

const typed = (input) => input.value.trim().replace("−", "-");

export const isBounded = () => [...byId("bounds").querySelectorAll("input")].some(typed);

export function clearBounds() {
  for (const side of SIDES) byId(side).value = "";
  offerBounds([]);
}

/** `columns` are those of A. A row goes when its column is no longer among them. */
export function offerBounds(columns) {
  features = columns;
  for (const row of rows) features.includes(row.column) ? fill(row) : remove(row);
}

function fill({ menu, column }) {
  menu.replaceChildren(...features.map((each, j) => new Option(each.label, j, false, each === column)));
}

function remove(row) {
  row.node.remove();
  rows = rows.filter((other) => other !== row);
}

function addRow() {
  const column = features.find((each) => !rows.some((row) => row.column === each)) ?? features[0];
  if (!column) return;
  const [lower, upper] = SIDES.map(() => html("input", { placeholder: "as all" }));
  const row = { column, lower, upper, menu: html("select", { "aria-label": "Column to bound" }) };
  const cross = html("button", { type: "button" }, "×");
  const name = () => {
    lower.ariaLabel = `Lower bound of ${row.column.label}`;
    upper.ariaLabel = `Upper bound of ${row.column.label}`;
    cross.ariaLabel = `Remove the bounds of ${row.column.label}`;
  };
  row.menu.onchange = () => {
    row.column = features[row.menu.value];
    name();
  };
  cross.onclick = () => {
    remove(row);
    byId("add-bound").focus();
    byId("bounds").dispatchEvent(new Event("change", { bubbles: true }));
  };
  row.node = html("div", { class: "bound" }, row.menu, lower, upper, cross);
  rows.push(row);
  fill(row);
  name();
  byId("add-bound").before(row.node);
  row.menu.focus();
}

/** The options lower and upper, as text. */
export function boundOptions() {
  // With labels in a plain array the service names A's columns by their places in the file.
  const byPlace = features.some(({ role }) => role === "labels");
  const reference = referenceAmong(features);
  const key = (column, j) => (byPlace ? (column.name ?? String(column.index)) : reference(column, j));
  const written = (side) => {
    const all = typed(byId(side));
    const own = new Map(rows.filter((row) => typed(row[side])).map((row) => [row.column, typed(row[side])]));
    if (!own.size) return all;
    const pairs = features.map((column, j) => [key(column, j), own.get(column) ?? all]).filter(([, bound]) => bound);
    return escaped(JSON.stringify(Object.fromEntries(pairs.map(([name, bound]) => [name, isFinite(bound) ? +bound : bound]))));
  };
  return Object.fromEntries(SIDES.map((side) => [side, written(side)]).filter(([, text]) => text));
}

export function startBounds() {
  byId("add-bound").onclick = addRow;
}
