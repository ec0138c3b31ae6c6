// CSV files for a spreadsheet, in which no cell can be a formula.

/**
 * A spreadsheet runs a cell that starts with = + - or @, and an apostrophe before it prevents that. One that splits at
 * semicolons or tabs may start a cell inside a name, so those places are guarded too.
 */
function textCell(text) {
  const guarded = text.replace(/(?<=^|[;\t\r\n])(?=[\s"\p{Cc}]*[=+\-@＝＋－＠])/gu, "'");
  return `"${guarded.replaceAll('"', '""')}"`;
}

const line = (cells) => `${cells.map((cell) => (typeof cell === "string" ? textCell(cell) : cell))}\r\n`;

/** A cell is text, a number, or null for an empty one. Without the byte-order mark, Excel does not read UTF-8. */
export const csv = (header, rows) => new Blob(["\ufeff", line(header), rows.map(line).join("")], { type: "text/csv" });
