// The level that each column of labels is measured from, and the choice of another.

import { byId, html, named } from "./dom.js";
import { count } from "./format.js";

const MOST_COLUMNS = 12;
/** A longer list of levels is no use as a menu. */
const MOST_CHOICES = 1000;

function levelMenu(column, { levels, reference }) {
  const options = levels.map((level) => new Option(level, level, false, level === reference));
  const menu = html("select", { "aria-label": `Reference level of ${column.label}` }, options);
  menu.onchange = () => {
    column.reference = menu.value;
    byId("problem").requestSubmit();
  };
  return menu;
}

export function showReferences({ categories }, { features, isPlain }) {
  const measured = Object.entries(categories ?? {}).filter(([, { reference }]) => reference !== null);
  const items = measured.slice(0, MOST_COLUMNS).map(([key, category]) => {
    const matches = features.filter(({ name, index }) => (name ?? String(index)) === key);
    const canChoose = matches.length === 1 && category.levels.length <= MOST_CHOICES;
    const level = canChoose ? levelMenu(matches[0], category) : named(category.reference);
    return html("li", {}, html("span", {}, named(isPlain ? `column ${key}` : key), " is measured from"), level);
  });
  if (measured.length > MOST_COLUMNS) items.push(html("li", {}, `And ${count(measured.length - MOST_COLUMNS)} more.`));
  byId("references").replaceChildren(...items);
}
