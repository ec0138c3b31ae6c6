// An axis: `share` takes a value to 0…1 along it, and `ticks(most)` gives pairs of a value and its text.

import { number, powerOfTen } from "./format.js";

function multiples(low, high, most, least) {
  const rough = Math.max((high - low) / most, least);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, i) => (first + i) * step);
}

const tickText = (value) => number(value, 6, 1e7).replace(/\.?0*e/, "e");

export const linear = (label, low, high, { whole = false } = {}) => ({
  label,
  share: (value) => (value - low) / (high - low),
  ticks: (most) => multiples(low, high, most, whole ? 1 : 0).map((value) => [value, tickText(value)]),
});

/** With some room at both ends, even if the values are all one. */
export function around(label, least, greatest) {
  const pad = Math.max(0.05 * (greatest - least), 1e-4 * Math.abs(greatest)) || 1;
  return linear(label, least - pad, greatest + pad);
}

export function logarithmic(label, least, greatest) {
  const high = Math.ceil(Math.log10(greatest) - 1e-9);
  const low = Math.min(Math.floor(Math.log10(least)), high - 1);
  return {
    label,
    // An exact zero is drawn as a fall through the foot of the plot.
    share: (value) => (Math.log10(Math.max(value, Number.MIN_VALUE)) - low) / (high - low),
    ticks: (most) => multiples(low, high, most, 1).map((exponent) => [10 ** exponent, powerOfTen(exponent)]),
  };
}
