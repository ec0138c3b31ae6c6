// A refused solve, with the cures for the commonest cause: missing values.

import { byId, html, named } from "./dom.js";
import { culpritsOf, lostRows } from "./gaps.js";
import { isFeature } from "./selection.js";
import { notice } from "./wording.js";

function cure(words, apply) {
  const button = html("button", { type: "button" }, words);
  button.onclick = () => {
    apply();
    byId("choices").dispatchEvent(new Event("change"));
    byId("problem").requestSubmit();
  };
  return button;
}

function dropRows() {
  byId("missing").checked = true;
}

/**
 * `loss` is from `lossOfRows`, and `leaveOut` takes a column out of the fit. `elsewhere` is a sentence on the gaps of a
 * b that is not among the columns, if there are any.
 */
export function refusal(error, { loss, leaveOut, elsewhere }) {
  const words = notice(error, "error");
  if (!words.querySelector("[href='#missing']") || byId("missing").checked) return words;
  if (loss) words.append(html("span", { class: "apart" }, `Values are missing in ${lostRows(loss)}: `, culpritsOf(loss), "."));
  if (elsewhere) words.append(html("span", { class: "apart" }, elsewhere));
  const lost = loss && !elsewhere ? lostRows(loss) : "those rows";
  const cures = [cure(`Drop ${lost} and solve`, dropRows)];
  const worst = loss?.culprits[0];
  if (worst && isFeature(worst)) {
    const button = cure(["Leave out ", named(worst.label), " and solve"], () => leaveOut(worst));
    // Where most rows would go, the column is the better thing to lose.
    if (2 * worst.missing > loss.rows) cures.unshift(button);
    else cures.push(button);
  }
  words.append(html("span", { class: "toolbar wraps apart" }, cures));
  return words;
}
