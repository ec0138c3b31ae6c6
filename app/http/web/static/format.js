// Numbers as people read them. The service sends null for a value that is undefined or infinite.

const RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹";

export const count = (value) => value.toLocaleString("en-US");

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export function number(value, digits = 3, plainBelow = 1e10) {
  if (value == null) return "n/a";
  const size = Math.abs(value);
  const text =
    size === 0 || (size >= 1e-3 && size < plainBelow)
      ? value.toLocaleString("en-US", { maximumSignificantDigits: digits })
      : value.toExponential(digits - 1).replace("e+", "e");
  return text.replaceAll("-", "−");
}

/** The shortest text that reads back as the same float64. */
export const everyDigit = (value) => (value == null ? "n/a" : String(value).replace("e+", "e").replaceAll("-", "−"));

export const probability = (p) => (p != null && p < 0.001 ? "<0.001" : number(p, 2));

/** With enough digits to tell the two ends apart. */
export function interval(low, high) {
  if (low == null || high == null) return "n/a";
  const reach = Math.max(Math.abs(low), Math.abs(high));
  const needed = 2 + Math.ceil(Math.log10(reach / (high - low)));
  const digits = high > low ? Math.min(17, Math.max(4, needed)) : 6;
  return `${number(low, digits)} to ${number(high, digits)}`;
}

export const percent = (share) => `${number(100 * share)}%`;

export const powerOfTen = (exponent) =>
  exponent === 0 ? "1" : `10${String(exponent).replace("-", "⁻").replace(/\d/g, (digit) => RAISED[digit])}`;

export const duration = (seconds) => (seconds < 1 ? `${number(Math.round(1e4 * seconds) / 10)} ms` : `${number(seconds)} s`);

export function bytes(size) {
  const step = Math.min(3, Math.floor(Math.log10(Math.max(size, 1)) / 3));
  return `${number(size / 1000 ** step)} ${["bytes", "kB", "MB", "GB"][step]}`;
}
