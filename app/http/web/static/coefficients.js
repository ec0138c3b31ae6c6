// A reply's x as records, one for each coefficient of each target, and as CSV.

import { csv } from "./csv.js";

/** The entry for target k of a value that has a last axis only if there are several targets. */
export const forTarget = (value, k) => (Array.isArray(value) ? value[k] : value);

export const split = (value) => (value?.real === undefined ? { real: value } : value);

/** `labels` stand in where the reply has no names. */
export function targetNames(reply, labels) {
  const firsts = [split(reply.x).real[0]].flat();
  return firsts.map((_, k) => reply.target_names?.[k] ?? labels.target[k] ?? (firsts.length > 1 ? `column ${k} of b` : "b"));
}

/** The service names a plain array's columns by their indices once it has labels among them. */
export const columnName = (reply, { labels, isPlain }, j) =>
  reply.column_names ? `${isPlain ? "column " : ""}${reply.column_names[j]}` : labels.feature[j];

function terms(reply, problem) {
  const { real, imag } = split(reply.x);
  const facts = reply.statistics ?? {};
  const owners = new Map(
    Object.entries(reply.categories ?? {}).flatMap(([name, { levels }]) => levels.map((level) => [`${name}[${level}]`, name])),
  );
  const columns = real.map((value, j) => ({
    column: columnName(reply, problem, j),
    owner: owners.get(reply.column_names?.[j]),
    real: value,
    imag: imag?.[j],
    error: facts.standard_errors?.[j],
    t: facts.t_values?.[j],
    p: facts.p_values?.[j],
    low: facts.confidence_intervals?.[j]?.[0],
    high: facts.confidence_intervals?.[j]?.[1],
    bound: reply.error_bounds?.[j],
    held: reply.active_bounds?.[j],
  }));
  const intercept = {
    column: "(intercept)",
    ...split(reply.intercept),
    error: facts.intercept_standard_error,
    t: facts.intercept_t_value,
    p: facts.intercept_p_value,
    low: facts.intercept_confidence_interval?.[0],
    high: facts.intercept_confidence_interval?.[1],
    bound: reply.intercept_error_bound,
  };
  return reply.intercept === null ? columns : [intercept, ...columns];
}

/** The `records`, their `targets`, and which of their parts the reply `has`. */
export function coefficients(reply, problem) {
  const [targets, all] = [targetNames(reply, problem.labels), terms(reply, problem)];
  const record = (term, k) => Object.fromEntries(Object.entries(term).map(([key, value]) => [key, forTarget(value, k)]));
  const records = targets.flatMap((target, k) => all.map((term) => ({ target, k, ...record(term, k) })));
  const has = {
    targets: targets.length > 1,
    imag: Boolean(reply.x.imag),
    errors: Boolean(reply.statistics),
    intervals: records.some(({ low }) => low != null),
    digits: Boolean(reply.error_bounds),
    bounds: Boolean(reply.active_bounds),
  };
  return { records, targets, has };
}

export function coefficientsCsv({ records, has }) {
  const fields = Object.entries({
    ...(has.targets && { target: "target" }),
    column: "column",
    ...(has.imag ? { real_part: "real", imaginary_part: "imag" } : { coefficient: "real" }),
    ...(has.digits && { error_bound: "bound" }),
    ...(has.bounds && { active_bound: "held" }),
    ...(has.errors && { standard_error: "error" }),
    ...(has.intervals && { t_value: "t", p_value: "p", interval_low: "low", interval_high: "high" }),
  });
  return csv(fields.map(([heading]) => heading), records.map((record) => fields.map(([, key]) => record[key])));
}
