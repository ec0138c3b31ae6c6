// From the choices in the form to the request for a solve.

import { boundOptions } from "./bounds.js";
import { chosen, leftOut } from "./columns.js";
import { fitOptions, optionsIn } from "./options.js";
import { escaped, isFeature, selection } from "./selection.js";

/** So many rows are plotted. */
const SAMPLE_ROWS = 2000;
/** Intervals for predictions take the covariance matrix, which is asked for up to so many entries. */
const MOST_COVARIANCES = 100_000;
const BYTES_PER_NUMBER = 8;

/** How many coefficients a column gets. Labels that were too many to count, or a list too long to show, may get any number. */
function widthOf({ role, levels, cells }) {
  if (role === "labels") return levels ?? Infinity;
  const list = cells.find((cell) => typeof cell === "string" && /^[[{…]/.test(cell));
  if (list === undefined) return 1;
  return list.endsWith("]") ? list.split(",").length : Infinity;
}

/** About how many entries the covariance matrix has. Of a b that is not among the columns, only its bytes are known. */
function covarianceEntries(columns, file, b, rows) {
  const unknowns = columns.filter(isFeature).reduce((sum, column) => sum + widthOf(column), 1);
  let targets = columns.filter(({ role }) => role === "target").length;
  if (!targets) {
    const numbersPerRow = (b ?? file).size / (BYTES_PER_NUMBER * rows);
    targets = b ? numbersPerRow : numbersPerRow - columns.length;
  }
  return unknowns ** 2 * Math.max(targets, 1);
}

/** The option reference, for the columns of labels whose reference level was chosen. */
function referenceOption(columns) {
  const set = columns.filter(({ role, reference }) => role === "labels" && reference !== undefined);
  const pairs = set.map(({ name, index, reference }) => [name ?? String(index), reference]);
  return pairs.length ? { reference: escaped(JSON.stringify(Object.fromEntries(pairs))) } : {};
}

/** The `query` and `parts` of a solve, the `extras` that only the page needs, and what the result must know of the file. */
export function posed(file, { rows, isComplex }) {
  const { columns, clusters, folds, b } = chosen();
  const { lists, singles, places } = selection(columns, clusters, folds);
  const labels = (test) => columns.filter(test).map(({ label }) => label);
  const reading = optionsIn("reading");
  // As a form field, a weights column with a name like [1] would be taken for the weights themselves.
  const query = { ...fitOptions(), ...reading, ...singles };
  const extras = { sample: SAMPLE_ROWS };
  const hasTests = query.include?.includes("statistics") && !query.ridge && !query.ridge_path && !isComplex;
  if (hasTests && covarianceEntries(columns, file, b, rows) <= MOST_COVARIANCES) {
    extras.include = `${query.include},covariance_matrix`;
  }
  return {
    query,
    extras,
    parts: { data: file, ...(b && { b }), ...lists, ...boundOptions(), ...referenceOption(columns) },
    reading,
    places,
    width: columns.length,
    features: columns.filter(isFeature),
    labels: { feature: labels(isFeature), target: labels(({ role }) => role === "target") },
    leftOut: leftOut(),
    clusters: clusters?.label,
    folds: folds?.label,
    isPlain: columns.every(({ name }) => name === null),
  };
}
