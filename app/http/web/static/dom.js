// Building the page. A child that is a string becomes a text node, never markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** The first `labels` cells of each row name it. */
export function fillTable(table, headings, rows, labels = 1) {
  const heading = (text, j) => html("th", { scope: "col", class: j < labels && "text" }, text);
  const cell = (content, j) => (j < labels ? html("th", { scope: "row" }, content) : html("td", {}, content));
  table.replaceChildren(
    html("thead", {}, headings.length > 0 && html("tr", {}, headings.map(heading))),
    html("tbody", {}, rows.map((row) => html("tr", {}, row.map(cell)))),
  );
}

/** `figures` are pairs of a name and a value. One that is false is skipped. */
export function fillFigures(list, figures) {
  const figure = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  list.replaceChildren(...figures.filter(Boolean).map(figure));
}

export function download(blob, name) {
  const url = URL.createObjectURL(blob);
  html("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
