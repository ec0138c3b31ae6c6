// A finished solve as a model to predict from.

import { lacksFreedom } from "./verdict.js";

/** Names that do not tell the columns apart are left out, and positions do it. */
const isNamed = ({ column_names, categories }, { places }) => Boolean(column_names && (categories || !places));

/** What a prediction uses of a reply. */
function modelFile(reply, problem) {
  const { x, intercept, target_names, categories, status, warnings } = reply;
  const column_names = isNamed(reply, problem) ? reply.column_names : null;
  const model = { x, intercept, column_names, target_names, categories, status, warnings };
  if (reply.statistics?.covariance_matrix) model.statistics = reply.statistics;
  return new File([JSON.stringify(model)], "model.json", { type: "application/json" });
}

/** Why the model's predictions have no intervals, or nothing if they have. */
function whyNoIntervals(reply) {
  const { statistics, ridge, x } = reply;
  if (lacksFreedom(reply)) return "the fit has no degrees of freedom";
  if ([ridge].flat().some(Boolean)) return "a ridge biases the coefficients";
  if (x.imag) return "the numbers are complex";
  if (!statistics) return "standard errors were turned off";
  if (!statistics.covariance_matrix) return "the fit has too many coefficients for this page to fetch their covariances";
  return undefined;
}

/**
 * The `file` to send, whether it `isNamed`, the `confidence` of its intervals or the reason for `noIntervals`,
 * and the solve's `warnings` and `targets`.
 */
export const modelOf = (reply, problem, targets) => ({
  file: modelFile(reply, problem),
  isNamed: isNamed(reply, problem),
  noIntervals: whyNoIntervals(reply),
  confidence: reply.statistics?.confidence,
  warnings: reply.warnings,
  targets,
});
