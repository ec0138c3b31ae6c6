// The table of coefficients. It says how many it shows, and has no scroll bar of its own to overlook.

import { byId, fillTable, html, named, svg } from "./dom.js";
import { count, everyDigit, interval, number, percent, plural, probability } from "./format.js";

const FIRST = 12;
const FEW = 20;
const MORE = 300;
const MOST_LEVELS = 50;
const LEVELS_SHOWN = 5;
const KINDS = { classical: "Classical", cluster: "Clustered" };

const reach = ({ low, high }) => Math.max(Math.abs(low ?? 0), Math.abs(high ?? 0));

/** Columns have units of their own, so each has its own scale. The levels of one column share theirs. */
function scales(records) {
  const shared = new Map();
  const key = ({ k, owner }) => `${k} ${owner}`;
  for (const record of records) shared.set(key(record), Math.max(shared.get(key(record)) ?? 0, reach(record)));
  return (record) => (record.owner === undefined ? reach(record) : shared.get(key(record))) || 1;
}

function drawing({ real, low, high }, scale) {
  const at = (value) => `${(50 + (46 * value) / scale).toFixed(2)}%`;
  const known = low != null && high != null;
  const clear = low > 0 || high < 0;
  const words = known ? `${clear ? "Leaves out" : "Takes in"} zero` : "No interval";
  return svg(
    "svg",
    { class: `interval ${clear ? "blue" : "grey"}`, role: "img", "aria-label": words },
    svg("line", { class: "zero", x1: "50%", x2: "50%", y1: 0, y2: "100%" }),
    known && svg("line", { class: "span", x1: at(low), x2: at(high), y1: "50%", y2: "50%" }),
    known && svg("circle", { class: clear ? "dot" : "hollow", cx: at(real), cy: "50%", r: 3.5 }),
  );
}

/** Each is a heading, and what a record has under it. */
function fields({ records, has }, statistics) {
  const scale = scales(records);
  const value = ({ real, held }) =>
    html("span", {}, held && html("span", { class: "tag" }, `at ${held < 0 ? "lower" : "upper"} bound`), has.digits ? everyDigit(real) : number(real, 6));
  return [
    has.targets && ["Target", ({ target }) => named(target)],
    ["Column", ({ column }) => named(column)],
    [has.imag ? "Real part" : "Coefficient", value],
    has.imag && ["Imaginary part", ({ imag }) => number(imag, 6)],
    has.digits && ["Error bound", ({ bound }) => number(bound, 2)],
    has.intervals && [html("span", { class: "middle" }, "Against zero"), (record) => drawing(record, scale(record))],
    has.intervals && [`${percent(statistics.confidence)} interval`, ({ low, high }) => interval(low, high)],
    has.errors && ["Standard error", ({ error }) => number(error)],
    has.intervals && ["p", ({ p }) => probability(p)],
  ].filter(Boolean);
}

function explain({ has }, { statistics }, { clusters }) {
  const kind = statistics && (KINDS[statistics.covariance] ?? `Robust (${statistics.covariance.toUpperCase()})`);
  const sentences = [
    kind && `${kind} standard errors`,
    kind && (statistics.clusters ? [`, on ${plural(statistics.clusters, "cluster")} of `, named(clusters), ". "] : ". "),
    has.intervals && "Each column’s interval is drawn on its own scale, with a hollow dot if it takes in zero. ",
    has.digits && "The error bound is on the distance from the exact solution for the numbers in the file.",
  ];
  byId("x-note").replaceChildren(...sentences.flat().filter(Boolean));
}

/** Without all but the first few levels of a column that has many, so that they do not bury the other columns. */
function folded(records, { categories }) {
  const seen = new Map();
  return records.filter(({ k, owner }) => {
    if (owner === undefined || categories[owner].levels.length <= MOST_LEVELS) return true;
    const key = `${k} ${owner}`;
    seen.set(key, (seen.get(key) ?? 0) + 1);
    return seen.get(key) <= LEVELS_SHOWN;
  });
}

/** `x` is from `coefficients`. */
export function showEstimates(x, reply, problem) {
  const columns = fields(x, reply.statistics);
  const first = x.records.length > FEW ? FIRST : FEW;
  const overview = folded(x.records, reply);
  let most = first;

  function list() {
    const sought = byId("x-filter").value.toLowerCase();
    const found = x.records.filter(({ column, target }) =>
      [column, x.has.targets ? target : ""].some((name) => name.toLowerCase().includes(sought)),
    );
    const isFolded = !sought && most === first && overview.length < found.length;
    const rows = (isFolded ? overview : found).slice(0, most).map((record) => columns.map(([, cell]) => cell(record)));
    fillTable(byId("coefficients"), columns.map(([heading]) => heading), rows, x.has.targets ? 2 : 1);
    const rest = found.length - rows.length;
    byId("x-shown").textContent = found.length
      ? `Showing ${count(rows.length)} of ${count(found.length)}${sought && " that match"}${isFolded ? ", with long lists of levels folded" : ""}`
      : "No coefficient has that name.";
    byId("x-more").hidden = found.length <= first;
    byId("x-more").textContent = rest > MORE ? `Show ${MORE} more` : rest ? "Show all" : "Show fewer";
    byId("x-more").onclick = () => {
      most = rest ? most + MORE : first;
      list();
      if (!rest) byId("x-more").scrollIntoView({ block: "nearest" });
    };
  }

  byId("x-count").textContent = count(x.records.length);
  byId("x-filter").hidden = byId("x-pages").hidden = x.records.length <= FEW;
  byId("x-filter").value = "";
  byId("x-filter").oninput = list;
  list();
  explain(x, reply, problem);
}
