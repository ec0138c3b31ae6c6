// Missing values: how many rows they would cost, and in which columns, said before any row is dropped.

import { html, joined, named } from "./dom.js";
import { count, plural } from "./format.js";

const MOST_NAMED = 6;

/**
 * What dropping rows would cost a fit of the `used` columns, given the `gaps` of /v1/inspect. Gives the `least` and
 * the `most` rows lost, which differ only if the service did not list its patterns, the `rows` in all, and the
 * `culprits`, the worst first. Gives null if no row would be lost, or the gaps were not counted.
 */
export function lossOfRows(gaps, used) {
  const culprits = used.filter(({ missing }) => missing > 0).sort((a, b) => b.missing - a.missing);
  if (!gaps || !culprits.length) return null;
  const { rows, patterns } = gaps;
  if (!patterns) {
    const total = culprits.reduce((sum, { missing }) => sum + missing, 0);
    return { least: culprits[0].missing, most: Math.min(total, rows), rows, culprits };
  }
  const places = new Set(culprits.map(({ index }) => index));
  const lost = patterns.filter(({ columns }) => columns.some((j) => places.has(j)));
  const total = lost.reduce((sum, pattern) => sum + pattern.rows, 0);
  return { least: total, most: total, rows, culprits };
}

/** As in "3 of 60 rows". */
export function lostRows({ least, most, rows }) {
  const lost = least === most ? count(least) : `${count(least)} to ${count(most)}`;
  return `${lost} of ${plural(rows, "row")}`;
}

/** As in "2 in age, 1 in area". */
export function culpritsOf({ culprits }) {
  const counts = culprits.slice(0, MOST_NAMED).map((column) => [`${count(column.missing)} in `, named(column.label)]);
  const others = culprits.length - MOST_NAMED;
  if (others > 0) counts.push(`and some in ${plural(others, "more column")}`);
  return html("span", {}, joined(counts));
}
