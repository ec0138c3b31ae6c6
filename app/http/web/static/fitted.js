// How well the fit matches the rows: fitted against observed values, and the residuals, on the reply's sample.

import { forTarget, split } from "./coefficients.js";
import { byId, offerTargets } from "./dom.js";
import { count, number, plural } from "./format.js";
import { plot } from "./plot.js";
import { around } from "./scales.js";
import { lacksFreedom } from "./verdict.js";

const LARGEST_NAMED = 3;
/** A residual under this share of the observed values is rounding. */
const ROUNDING = 1e-12;

/** For each row of the sample: its `name`, and target k's `observed` and `fitted` values and `residual`. */
function rowsOf(sample, k) {
  const observed = split(sample.observed).real;
  const fitted = split(sample.fitted).real;
  const rows = (sample.sheet_rows ?? sample.rows).map((row, i) => ({
    name: `row ${row}`,
    observed: forTarget(observed[i], k),
    fitted: forTarget(fitted[i], k),
  }));
  const finite = rows.filter((row) => row.observed !== null && row.fitted !== null);
  return finite.map((row) => ({ ...row, residual: row.observed - row.fitted }));
}

const dots = (points) => ({ look: "blue", marks: ["point"], points });

const rule = (name, points) => ({ name, look: "orange dashed", marks: ["line"], points });

function agreementFigure(rows) {
  const values = rows.flatMap(({ observed, fitted }) => [observed, fitted]);
  const least = Math.min(...values);
  const greatest = Math.max(...values);
  const tip = (row) => `${row.name}: observed ${number(row.observed, 6)}, fitted ${number(row.fitted, 6)}`;
  return {
    title: `Fitted against observed values, for ${plural(rows.length, "row")}`,
    x: around("Observed", least, greatest),
    y: around("Fitted", least, greatest),
    series: [
      dots(rows.map((row) => [row.observed, row.fitted, tip(row)])),
      rule("Fitted equals observed", [[least, least], [greatest, greatest]]),
    ],
  };
}

function residualFigure(rows, floor) {
  const fitted = rows.map((row) => row.fitted);
  const least = Math.min(...fitted);
  const greatest = Math.max(...fitted);
  const reach = Math.max(floor, ...rows.map(({ residual }) => Math.abs(residual)));
  return {
    title: `Residuals against fitted values, for ${plural(rows.length, "row")}`,
    x: around("Fitted", least, greatest),
    y: around("Residual: observed − fitted", -reach, reach),
    series: [
      dots(rows.map((row) => [row.fitted, row.residual, `${row.name}: residual ${number(row.residual, 4)}`])),
      rule("No residual", [[least, 0], [greatest, 0]]),
    ],
  };
}

function explain({ sample, diagnostics }, { query }, rows, floor) {
  const isAll = sample.rows.length === diagnostics.rows;
  const sentences = [
    isAll
      ? `Each dot is one of the ${plural(diagnostics.rows, "row")} used.`
      : `The dots are ${count(sample.rows.length)} of the ${count(diagnostics.rows)} rows used, drawn from all through the file.`,
  ];
  if (sample.fitted.imag) sentences.push("They show the real parts.");
  if (query.weights) sentences.push("The residuals are not weighted.");
  const bySize = rows.toSorted((a, b) => Math.abs(b.residual) - Math.abs(a.residual));
  const largest = bySize.slice(0, LARGEST_NAMED).filter(({ residual }) => Math.abs(residual) > floor);
  if (largest.length) {
    const places = largest.map(({ name, residual }) => `${name} (${number(residual, 4)})`).join(", ");
    const counting = sample.sheet_rows ? "" : ", counting from 0";
    sentences.push("A curve or a fan among the residuals is something that the fit misses.");
    sentences.push(`The largest${isAll ? "" : " of these"}: ${places}${counting}.`);
  } else {
    sentences.push("Their residuals are zero, but for rounding.");
  }
  byId("fitted-note").textContent = sentences.join(" ");
}

export function showFitted(reply, problem, targets) {
  // Such a fit passes through every row, and a plot of that would look like success.
  byId("fitted").hidden = lacksFreedom(reply);
  if (byId("fitted").hidden) return;
  offerTargets(byId("fitted-target"), targets, (k) => {
    const rows = rowsOf(reply.sample, k);
    byId("fitted").hidden = !rows.length;
    if (!rows.length) return;
    const floor = ROUNDING * Math.max(...rows.map(({ observed }) => Math.abs(observed)));
    plot(byId("fitted-plot"), agreementFigure(rows));
    plot(byId("residual-plot"), residualFigure(rows, floor));
    explain(reply, problem, rows, floor);
  });
}
