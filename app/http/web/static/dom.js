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

/** A name of the user's, kept apart from the direction of the text around it. */
export const named = (text) => html("bdi", {}, text);

/** Items, each of which is a node, text or a list of those, with commas between them. */
export const joined = (items) => items.flatMap((item, i) => (i ? [", ", item] : [item])).flat();

/** The first `labels` cells of each row name it. The others carry their heading, to show where there is no room for columns. */
export function fillTable(table, headings, rows, labels = 1) {
  const heading = (text, j) => html("th", { scope: "col", class: j < labels && "text" }, text);
  const titles = headings.map((each) => each.textContent ?? each);
  const cell = (content, j) => (j < labels ? html("th", { scope: "row" }, content) : html("td", { "data-title": titles[j] }, content));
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

/** Fills a menu that is shown if there are several targets. Calls `show` with the first's index, and with any chosen. */
export function offerTargets(menu, targets, show) {
  menu.replaceChildren(...targets.map((target, k) => new Option(target, k)));
  menu.hidden = targets.length < 2;
  menu.onchange = () => show(Number(menu.value));
  show(0);
}

export function download(blob, name) {
  const url = URL.createObjectURL(blob);
  html("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
