// CSV files for a spreadsheet, in which no cell can be a formula.

/** A number as a sheet may show it, such as -1,200.50 or -$3 or 5%. Its sign makes no formula of it. */
const SHOWN_NUMBER = /^[-+]?[$€£¥₹]?[\d.,]+(e[-+]?\d+)? ?[%$€£¥₹]?$/i;

/** A cell of a column of numbers, in the file's own spelling. One that is no number is text like any other. */
export const asWritten = (text) => (SHOWN_NUMBER.test(text) ? { digits: text } : text);

const quoted = (text) => `"${text.replaceAll('"', '""')}"`;

/**
 * A spreadsheet runs a cell that starts with = + - or @, and an apostrophe before it prevents that. One that splits at
 * another delimiter than the file's may start a cell inside a text, so those places are guarded too.
 */
const FORMULA_STARTS = {
  ",": /(?<=^|[;\t\r\n])(?=[\s"\p{Cc}]*[=+\-@＝＋－＠])/gu,
  ";": /(?<=^|[,;\t\r\n])(?=[\s"\p{Cc}]*[=+\-@＝＋－＠])/gu,
};

function textCell(text, delimiter) {
  return quoted(text.replace(FORMULA_STARTS[delimiter], "'"));
}

/**
 * A cell is text, a number, one from `asWritten`, or null for an empty one. With a decimal comma as the `mark`,
 * semicolons separate the cells, as a spreadsheet that uses one expects.
 */
export function csv(header, rows, mark = ".") {
  const delimiter = mark === "," ? ";" : ",";
  function written(cell) {
    if (cell == null) return "";
    if (typeof cell === "string") return textCell(cell, delimiter);
    if (typeof cell === "number") return String(cell).replace(".", mark);
    return cell.digits.includes(delimiter) ? quoted(cell.digits) : cell.digits;
  }
  const lines = [header, ...rows].map((cells) => `${cells.map(written).join(delimiter)}\r\n`);
  // Without the byte-order mark, Excel does not read UTF-8.
  return new Blob(["\ufeff", lines.join("")], { type: "text/csv" });
}
