// A prediction for one row that the person types.

import { columnName, forTarget, split } from "./coefficients.js";
import { byId, fillFigures, html, named } from "./dom.js";
import { count, interval, number, percent } from "./format.js";
import { send } from "./kept.js";
import { notice, notices } from "./wording.js";

const MOST_FIELDS = 100;
/** With more levels than this, a label is typed and not picked. */
const MOST_CHOICES = 200;
const MOST_TARGETS = 20;

let pending = null;

export const stopTyped = () => pending?.abort();

/** The columns that a row needs, in the model's order: each with its `name` there, its `label`, and any `levels`. */
function termsOf(reply, problem) {
  const owners = new Map();
  const categories = new Map();
  for (const [name, { levels }] of Object.entries(reply.categories ?? {})) {
    const term = { name, label: problem.isPlain ? `column ${name}` : name, levels };
    categories.set(name, term);
    for (const level of levels) owners.set(`${name}[${level}]`, term);
  }
  const terms = split(reply.x).real.map((_, j) => {
    const name = reply.column_names?.[j];
    return owners.get(name) ?? { name, label: columnName(reply, problem, j) };
  });
  // A column with one level has no coefficient, and is needed all the same.
  return [...new Set([...terms, ...categories.values()])];
}

/** A number as a sheet shows it, such as 1,200.50 or $30 or 5% or TRUE. `mark` is the file's decimal mark. NaN if it is none. */
function parsed(text, mark) {
  const truth = ["false", "true"].indexOf(text.trim().toLowerCase());
  if (truth >= 0) return truth;
  let digits = text.replace(/[\s$€£¥₹'’]/g, "").replace("−", "-");
  const divisor = digits.endsWith("%") ? 100 : 1;
  digits = digits.replace(/%$/, "");
  const separator = mark === "," ? "." : ",";
  const inThousands = new RegExp(`^[-+]?[1-9]\\d{0,2}([${separator}]\\d{3})+([${mark}]\\d*)?$`);
  if (inThousands.test(digits)) digits = digits.replaceAll(separator, "");
  digits = digits.replace(",", ".");
  const isNumber = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(digits);
  return isNumber ? Number(digits) / divisor : NaN;
}

function controlFor({ label, levels }, { features }, mark) {
  if (levels && levels.length <= MOST_CHOICES) return html("select", {}, levels.map((level) => new Option(level, level)));
  const cells = features.find((column) => column.label === label)?.cells ?? [];
  const first = cells.find((cell) => typeof cell === "number");
  let example = levels?.[0];
  if (!levels && first !== undefined) example = number(first, 4, 1e7).replaceAll(",", "").replace(".", mark);
  return html("input", { placeholder: example && `e.g. ${example}`, autocomplete: "off" });
}

/** The value of each field, or undefined after saying which one is at fault. */
function typedValues(fields, mark) {
  const values = [];
  for (const { control } of fields) control.ariaInvalid = null;
  for (const { term, control } of fields) {
    const value = term.levels ? control.value : parsed(control.value, mark);
    if (term.levels ? value === "" : !Number.isFinite(value)) {
      const words = [`Type a ${term.levels ? "label" : "number"} for `, named(term.label), "."];
      byId("row-answer").replaceChildren(html("p", { class: "notice error" }, words));
      control.ariaInvalid = "true";
      control.focus();
      return undefined;
    }
    values.push(value);
  }
  return values;
}

function rowFile(fields, values, isNamed) {
  const columns = Object.fromEntries(fields.map(({ term }, j) => [term.name, [values[j]]]));
  const request = isNamed ? { data: columns } : { A: [values] };
  return new File([JSON.stringify(request)], "row.json", { type: "application/json" });
}

function figuresFor(k, { targets, confidence }, [single, mean]) {
  const { real, imag } = split(single.predictions);
  const figures = [[["Predicted ", named(targets[k])], number(forTarget(real[0], k), 6)]];
  if (imag) figures.push(["Imaginary part", number(forTarget(imag[0], k), 6)]);
  if (mean) {
    const ends = ({ intervals }) => interval(...intervals[0].map((end) => forTarget(end, k)));
    figures.push([`${percent(confidence)} interval for one such row`, ends(single)]);
    figures.push([`${percent(confidence)} interval for their mean`, ends(mean)]);
  }
  const list = html("dl", { class: "figures wide" });
  fillFigures(list, figures);
  return list;
}

async function predict(row, model) {
  pending = new AbortController();
  const { signal } = pending;
  const queries = model.noIntervals ? [{}] : [{ interval: "observation" }, { interval: "mean" }];
  const ask = async (query) => (await send("v1/predict", { query, parts: { model: model.file, A: row } }, { signal })).reply;
  try {
    const replies = await Promise.all(queries.map(ask));
    signal.throwIfAborted();
    const shown = model.targets.slice(0, MOST_TARGETS).map((_, k) => figuresFor(k, model, replies));
    const notes = [];
    if (model.targets.length > MOST_TARGETS) notes.push(`These are the first ${MOST_TARGETS} of ${count(model.targets.length)} targets.`);
    if (model.noIntervals) notes.push(`There is no interval, as ${model.noIntervals}.`);
    byId("row-answer").replaceChildren(...shown, html("p", { class: "hint" }, notes.join(" ")), ...notices(replies[0].warnings));
  } catch (error) {
    if (!signal.aborted) byId("row-answer").replaceChildren(notice(error, "error"));
  }
}

/** What was typed stays through another solve, so that two fits can be compared on one row. */
function typedSoFar() {
  const labels = [...byId("row-fields").querySelectorAll("label")];
  return new Map(labels.map((label) => [label.textContent, label.control.value]));
}

export const forgetTyped = () => byId("row-fields").replaceChildren();

/** `model` is from `modelOf`. */
export function offerTyped(reply, problem, model) {
  const terms = termsOf(reply, problem);
  const earlier = typedSoFar();
  forgetTyped();
  byId("row-answer").replaceChildren();
  byId("row").hidden = terms.length > MOST_FIELDS;
  if (byId("row").hidden) return;
  const mark = problem.decimalMark;
  const fields = terms.map((term) => ({ term, control: controlFor(term, problem, mark) }));
  for (const [j, { term, control }] of fields.entries()) {
    control.id = `row-${j}`;
    const value = earlier.get(term.label);
    if (value && (!control.options || term.levels.includes(value))) control.value = value;
    byId("row-fields").append(html("div", { class: "field" }, html("label", { for: control.id }, named(term.label)), control));
  }
  byId("row").oninput = () => {
    stopTyped();
    byId("row-answer").replaceChildren();
  };
  byId("row").onsubmit = (event) => {
    event.preventDefault();
    stopTyped();
    const values = typedValues(fields, mark);
    if (values) predict(rowFile(fields, values, model.isNamed), model);
  };
}
