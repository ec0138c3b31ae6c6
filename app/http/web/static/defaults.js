// What each column of a file is taken for, until the person says otherwise.
//
// A column has the fields of /v1/inspect, its `index`, its first `cells`, and how many of its values are `missing`.

import { count } from "./format.js";

/** Text with more levels than this is left out until it is asked for, as each level is a coefficient. */
const MOST_LEVELS = 100;
/** Fewer rows than this may count up by one, or have few repeats, by chance. */
const FEWEST_ROWS = 10;
const FIRST_YEAR = 1500;
const LAST_YEAR = 2200;

const oneOf = (words) => new Set(words.split(" "));
/** Words that make a name that of an id, as in "Order ID". */
const ID_WORDS = oneOf("id uid uuid guid sku isbn ean identifier");
/** Words that may: an order number is an id and a Reynolds number is not, so the values must look the part too. */
const CODE_WORDS = oneOf(
  "# no nr num number code key ref reference serial row obs order invoice ticket receipt account customer client " +
    "employee patient subject respondent case record transaction phone zip postcode",
);
/** Quantities that often count up by one. */
const COUNTING_WORDS = oneOf(
  "x t n time year years yr quarter month months week weeks day days date hour hours minute minutes second seconds " +
    "period trend step age dose rank size count",
);

/** The words of a name, in lower case. "orderID", "order_id" and "Order #" each have two. */
function wordsOf(name) {
  const spaced = (name ?? "").replace(/(\p{Ll})(\p{Lu})/gu, "$1 $2");
  return spaced.toLowerCase().match(/\p{L}+|#/gu) ?? [];
}

const presentCells = ({ cells }) => cells.filter((cell) => cell !== null);

export function holdsWholeNumbers(column) {
  const values = presentCells(column);
  return column.numeric && values.length > 0 && values.every(Number.isInteger);
}

/** Where the service stopped counting, the labels may yet repeat further down, and only a solve will tell. */
export function mayBeLabels(column) {
  if (column.levels !== null || column.categorical) return column.categorical;
  return column.kind.startsWith("text") || holdsWholeNumbers(column);
}

function differsInEveryRow({ levels, categorical, missing }, rows) {
  // The service stops counting where there are very many levels, and then only says whether any repeat.
  if (levels === null) return !categorical;
  return levels > 2 && levels >= rows - missing;
}

const countsUp = (values) => values.every((value, i) => value === values[0] + i);

const haveOneLength = (values) => values.every((value) => value >= 100 && String(value).length === String(values[0]).length);

function isNamedAsId({ name }) {
  const words = wordsOf(name);
  return ID_WORDS.has(words[0]) || ID_WORDS.has(words.at(-1));
}

/** Whether whole numbers that differ in every row only number the rows. Being distinct is not enough: prices are. */
function numbersTheRows(column, width) {
  const words = wordsOf(column.name);
  const values = presentCells(column);
  if (CODE_WORDS.has(words.at(-1))) return countsUp(values) || haveOneLength(values);
  const isFirstOfSeveral = column.index === 0 && width > 2;
  if (!isFirstOfSeveral || column.name === null || words.some((word) => COUNTING_WORDS.has(word))) return false;
  const [first] = values;
  const isYear = first >= FIRST_YEAR && first <= LAST_YEAR;
  const startsAsIdsDo = first === 0 || first === 1 || (first >= 1000 && !isYear);
  return values.length >= FEWEST_ROWS && startsAsIdsDo && countsUp(values);
}

function whyNotLabels(column, rows) {
  const { levels, categorical, missing } = column;
  if (levels === null && categorical) return "it has very many labels, and each would get a coefficient";
  if (levels === null && !mayBeLabels(column)) return "it holds neither numbers nor labels that repeat";
  if (levels === null) return "it differs in every row that was looked at, as an id does";
  if (levels === 1) return "it is the same in every row";
  if (differsInEveryRow(column, rows)) return "it differs in every row, as an id does";
  if (levels >= FEWEST_ROWS && 2 * levels > rows - missing) return "it differs in most rows, as an id does";
  if (levels > MOST_LEVELS) return `each of its ${count(levels)} labels would get a coefficient`;
  return null;
}

/** The column's first `role` and, if that is "unused", the `reason`. `rows` and `width` are the table's. */
export function firstChoice(column, rows, width) {
  const unused = (reason) => ({ role: "unused", reason });
  if (rows > 0 && column.missing === rows) return unused("it is empty");
  if (2 * column.missing > rows) return unused(`it is empty in ${count(column.missing)} of ${count(rows)} rows`);
  const isWhole = holdsWholeNumbers(column);
  // An id that repeats, such as a shop's, names a group of rows.
  if (!column.numeric || (isWhole && isNamedAsId(column))) {
    const reason = whyNotLabels(column, rows);
    return reason ? unused(reason) : { role: "labels" };
  }
  if (isWhole && differsInEveryRow(column, rows) && numbersTheRows(column, width)) {
    return unused("it seems to number the rows, as an id does");
  }
  return { role: "feature" };
}
