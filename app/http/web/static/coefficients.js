// A reply's x, as a table and as CSV.

import { fillTable, html } from "./dom.js";
import { number } from "./format.js";

export const MOST_SHOWN = 500;

/** The entry for target k of a value that has a last axis only if there are several targets. */
export const forTarget = (value, k) => (Array.isArray(value) ? value[k] : value);

const split = (value) => (value?.real === undefined ? { real: value } : value);

const targetNames = (reply, labels) =>
  [split(reply.x).real[0]].flat().map((_, k) => reply.target_names?.[k] ?? labels.target[k] ?? `column ${k} of b`);

/** One record for each coefficient of each target. `labels` stand in where the reply has no names. */
export function coefficients(reply, { labels, intercept }) {
  const { real, imag } = split(reply.x);
  const terms = real.map((value, j) => ({
    column: reply.column_names?.[j] ?? labels.feature[j],
    real: value,
    imag: imag?.[j],
    error: reply.statistics?.standard_errors[j],
  }));
  if (intercept) {
    terms.unshift({ column: "(intercept)", ...split(reply.intercept), error: reply.statistics?.intercept_standard_error });
  }
  const targets = targetNames(reply, labels);
  const records = targets.flatMap((target, k) =>
    terms.map((term) => ({
      target,
      column: term.column,
      real: forTarget(term.real, k),
      imag: forTarget(term.imag, k),
      error: forTarget(term.error, k),
    })),
  );
  const fields = [
    targets.length > 1 && { key: "target", heading: "Target", text: true },
    { key: "column", heading: "Column", text: true },
    { key: "real", heading: imag ? "Real part" : "Coefficient", digits: 6 },
    imag && { key: "imag", heading: "Imaginary part", digits: 6 },
    reply.statistics && { key: "error", heading: "Standard error", digits: 3 },
  ].filter(Boolean);
  return { fields, records, targets };
}

export function showCoefficients(table, { fields, records }) {
  const cells = (record) =>
    fields.map(({ key, text, digits }) => (text ? html("bdi", {}, record[key]) : number(record[key], digits)));
  const headings = fields.map(({ heading }) => heading);
  fillTable(table, headings, records.slice(0, MOST_SHOWN).map(cells), fields.filter(({ text }) => text).length);
}

/**
 * A spreadsheet runs a cell that starts with = + - or @, and an apostrophe before it prevents that. One that splits at
 * semicolons or tabs may start a cell inside a name, so those places are guarded too.
 */
function textCell(text) {
  const guarded = text.replace(/(?<=^|[;\t\r\n])(?=[\s"\p{Cc}]*[=+\-@＝＋－＠])/gu, "'");
  return `"${guarded.replaceAll('"', '""')}"`;
}

export function coefficientsCsv({ fields, records }) {
  const header = fields.map(({ heading }) => heading.toLowerCase().replace(" ", "_"));
  const rows = records.map((record) => fields.map(({ key, text }) => (text ? textCell(record[key]) : record[key])));
  // Without the byte-order mark, Excel does not read the names as UTF-8.
  return new Blob(["\ufeff", [header, ...rows].join("\r\n"), "\r\n"], { type: "text/csv" });
}
