// The form's controls as the service's options. A control that is hidden or disabled is not sent.

import { isBounded } from "./bounds.js";
import { byId } from "./dom.js";

const controls = (id) => [...byId(id).querySelectorAll("[name]")];

const isOffered = (control) => !control.matches(":disabled") && !control.closest("[hidden]");

function valueOf({ type, value, checked }) {
  return type === "checkbox" ? checked && (value === "on" ? "true" : value) : value.trim();
}

/** The options that are set in one part of the form. The service checks their values. */
export function optionsIn(id) {
  const options = {};
  for (const control of controls(id).filter(isOffered)) {
    // A sheet's name may start or end with a space.
    const given = control.tagName === "SELECT" ? control.value : valueOf(control) || control.dataset.blank;
    if (given) options[control.name] = given;
  }
  return options;
}

export function fitOptions() {
  const { method, covariance, include, ...rest } = optionsIn("options");
  const extras = [covariance !== "none" && "statistics", include].filter(Boolean).join(",");
  return {
    ...(method !== "auto" && { method }),
    ...rest,
    ...(extras && { include: extras }),
    ...(!["none", "classical"].includes(covariance) && { covariance }),
  };
}

export function setOptions(id, options = {}) {
  for (const control of byId(id).querySelectorAll("input, select")) {
    if (control.type === "checkbox") control.checked = options[control.name] ?? control.defaultChecked;
    else control.value = options[control.name] ?? control.options?.[0]?.value ?? "";
  }
}

/** Disables a control or one of a menu's choices if any of `rivals` is a name, and says which. */
function bar(control, ...rivals) {
  const rival = rivals.find(Boolean);
  control.disabled = Boolean(rival);
  if (control.tagName === "OPTION") {
    control.dataset.label ??= control.text;
    control.text = control.dataset.label + (rival ? ` (not with ${rival})` : "");
  } else {
    byId(control.getAttribute("aria-describedby")).textContent = rival ? `Not with ${rival}.` : "";
  }
}

/** Offers only what goes with the choices made so far. Of two that conflict, the first one set bars the other. */
export function reconcile({ isComplex, hasOneTarget }) {
  const reveal = (id, on) => (byId(id).closest(".field").hidden = !on);
  const choice = (id, value) => byId(id).querySelector(`[value="${value}"]`);
  const [covariance, penalty, method] = ["covariance", "penalty", "method"].map((id) => byId(id).value);
  if (isComplex) byId("precision").checked = false;
  const complex = isComplex && "complex numbers";
  const bounds = isBounded() && "bounds";
  const digits = byId("precision").checked && "Every digit";
  reveal("groups", covariance === "cluster");
  reveal("confidence", covariance !== "none" && !penalty && !isComplex);
  reveal("ridge", penalty === "given");
  reveal("ridge_path", penalty === "best");
  reveal("judge", penalty === "best");
  reveal("folds", penalty === "best" && byId("judge").value === "runs");
  reveal("fold-column", penalty === "best" && byId("judge").value === "column");
  reveal("ridge_per_target", penalty === "best" && !hasOneTarget);
  byId("ridge").placeholder = hasOneTarget ? "0" : "one, or one for each target: 1, 10";
  bar(choice("penalty", "best"), bounds);
  bar(byId("bounds"), complex, penalty === "best" && "the best ridge", digits);
  bar(byId("precision"), complex, bounds, valueOf(byId("tol")) && "a tolerance", method === "sketch_and_solve" && "Sketch and solve");
  bar(choice("method", "sketch_and_solve"), digits);
  bar(byId("tol"), digits);
  bar(byId("sketching"), method === "direct" && "a direct solve");
  for (const fold of byId("options").querySelectorAll("details")) {
    const set = [...fold.querySelectorAll("input, select[id]")].filter((control) => isOffered(control) && valueOf(control));
    fold.querySelector("summary .hint").textContent = set.length ? "in use" : "";
  }
}
