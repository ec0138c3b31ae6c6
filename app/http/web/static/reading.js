// The controls for how a file is read. Each is offered only for a format that has it.

import { byId } from "./dom.js";
import { setOptions } from "./options.js";

export function resetReading() {
  byId("sheet").replaceChildren();
  setOptions("reading");
  byId("sheet-field").hidden = byId("layout").hidden = true;
}

/** `part` is how the service read the file. Without one it was refused, and any of these controls may be the cure. */
export function offerReading(part) {
  const menu = byId("sheet");
  if (part?.sheets && !menu.length) {
    menu.append(...part.sheets.map((name) => new Option(name, name)));
    const typed = byId("sheet-name").value.trim();
    menu.value = part.guessed.sheet ?? (part.sheets.includes(typed) ? typed : (part.sheets[typed] ?? part.sheets[0]));
  }
  const format = part?.format ?? (menu.length ? "xlsx" : "unknown");
  byId("sheet-field").hidden = menu.length < 2;
  byId("layout").hidden = !["csv", "xlsx", "unknown"].includes(format);
  for (const field of byId("layout").querySelectorAll("[data-formats]")) {
    field.hidden = !field.dataset.formats.split(" ").includes(format);
  }
}

/** The decimal mark, "." or ",", of a file that was read with these options. `input` is the reply's report. */
export function decimalMark(options, input) {
  const mark = options.decimal ?? input.parts.data?.guessed.decimal;
  return mark === "," || mark === "comma" ? "," : ".";
}
