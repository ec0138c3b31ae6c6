// The service's messages name its options. Here they name the page's controls instead, and lead to them.

import { byId, html } from "./dom.js";

/** What a caller of the API is told, and what to say in its place. {id} or {id=value} stands for a control. */
const PHRASES = [
  // A spreadsheet's own number for a row takes the place of the one that counts from 0, or of a line's.
  [/ \((?:data rows count|counting) from 0\)(?=.* Row \d+ of the data is row \d+ in a spreadsheet)/s, ""],
  [/\brow \d+\b(.*) Row \d+ of the data is row (\d+) in a spreadsheet\./s, "row $2$1"],
  [/\bline \d+ \(row (\d+) in a spreadsheet\)/g, "row $1"],
  [/\bline (?=\d+\b(?!, column))/g, "row "],
  [/(?<= has -?Inf .*)Every value must be finite;[^.]*\./s, "Correct it."],
  [/set missing=drop to leave out such rows|the service's missing=drop leaves out rows with a NaN/g, "tick {missing}"],
  [/set missing=drop/g, "tick {missing}"],
  [/Name columns of labels in categorical\. Leave others out.*/g, "Under {columns}, make it Labels or leave it out."],
  [/name the column in categorical if it holds labels, or leave it out with exclude/g, "or leave the column out under {columns}"],
  [/Take it out of categorical, and leave it out with exclude/g, "Leave it out under {columns}"],
  [/Take it out of categorical/g, "Make it a Number under {columns}"],
  [/ out with exclude/g, " out under {columns}"],
  [/set exclude/g, "leave it out under {columns}"],
  [/,? or give indices in features or exclude| To use it, name it in features\./g, ""],
  [/ Send just those, or choose them with features or exclude\./g, " Choose a file with just those."],
  [/there is no right-hand side\. Send a part b.*/gs, "there is nothing to fit. Choose a column or a second file under {target}."],
  [/no column is left for A\..*/gs, "no feature is left. Choose some under {columns}."],
  [/with target or weights/g, "under {columns}"],
  [/covariance=cluster needs groups, with a label for each row/g, "Choose a column under {groups}"],
  [/covariance=cluster needs/g, "Clustered standard errors need"],
  [/Give other groups/g, "Choose other {groups}"],
  [/x is that of precision=double and has/g, "x has the usual precision and"],
  [/ It may have expired.*| Raise that setting or, if the matrix.*| Include less, or lower max_iterations\./g, ""],
  [/ rcond or(?= rounding| sketch_size)|, or raise rcond| Use the safeguard or a larger sketch\./g, ""],
  [/^A has(?= -?Inf| NaN)/, "The file has"],
  [/^b has(?= -?Inf| NaN)/, "The target has"],
  [/Rows left out for a null or NaN/g, "Rows dropped for a missing value"],
  [/^include=statistics needs(.*)It can be solved without that\./s, "Standard errors need$1It can be solved with {covariance=none}."],
  [/the condition numbers are null/g, "the condition number were not computed"],
  [/The prediction is null/g, "There is no prediction"],
  [/the extras asked for/g, "the extras asked for, such as standard errors,"],
  [/^folds(?= is \d)/, "{folds}"],
  [/^folds=\0\d+\0 is not a column\..*/s, "{folds} must be a whole number."],
  [/the number of right-hand sides/g, "the number of targets"],
  [/\bridge_path needs/g, "choosing the ridge needs"],
  [/\b(heavy_ball\w*|sketch_and_solve)(?= method)/g, (name) => name.replaceAll("_", " ")],
  [/^(lower|upper)(?= names| has)/g, "{$1}"],
  [/\b(missing|precision)=\w+/g, "{$1}"],
  [/\bsheet=(?=\0)/g, ""],
  [/(?<!\{)\b(method|covariance|header|decimal|delimiter|encoding|tol)=([\w-]+)/g, "{$1=$2}"],
  [/(?<!\{)\b(sketch_size|max_iterations|skip_rows|ridge_path|tol)\b/g, "{$1}"],
  [/(?<=\b(?:[sS]ee|(?:un|Un)?set|with|\} and|it, and) )(delimiter|decimal|header|encoding|sheet|target)\b(?= [{]| or| and| for| if|[.,])/g, "{$1}"],
  [/(?<=Consider |[aA]dd a (?:small )?)ridge/g, "{penalty}"],
  [/Input should be a valid (number|integer)[^.]*/g, (_, kind) => `it must be a ${kind === "number" ? "" : "whole "}number`],
  [/Input should/g, "it must"],
  [/^(a(?= )|[a-z](?=[a-z]+ ))/, (first) => first.toUpperCase()],
];
const SUBJECTS = [
  [/^Part 'data': /, ""],
  [/\b([pP])art 'data'/, (_, p) => (p === "P" ? "The file" : "the file")],
  [/\b([pP])art 'b'/, (_, p) => (p === "P" ? "The second file" : "the second file")],
  [/^Option '(\w+)' is given twice.*/s, "The file sets {$1} itself. Make the two agree."],
  [/^Option '(\w+)'/, "{$1}"],
];
/** Users' text comes in Python's quotes, and is never reworded. */
const QUOTED = /(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")/g;

const rewritten = (text, rules) => rules.reduce((result, [pattern, words]) => result.replace(pattern, words), text);

function goTo(control) {
  for (let fold = control; (fold = fold?.closest("details")); fold = fold.parentElement) fold.open = true;
  (control.querySelector("summary") ?? control).focus();
}

function mention(id, value) {
  const control = id === "sheet" && byId(id).closest("[hidden]") ? byId("sheet-name") : byId(id);
  if (!control?.closest("form")) return value ? `${id}=${value}` : id;
  const label = control.dataset.name ?? control.ariaLabel ?? control.labels[0].textContent.trim();
  const choice = [...(control.options ?? [])].find((option) => option.value === value)?.text ?? value;
  const words = choice ? `${label}: ${choice.split(":")[0]}` : label;
  if (control.closest("[hidden]")) return words;
  const link = html("a", { href: `#${control.id}` }, words);
  link.onclick = (event) => {
    event.preventDefault();
    goTo(control);
  };
  return link;
}

/** A message of the service's, as nodes and text. */
export function reworded(message) {
  const quotes = [];
  const masked = rewritten(message, SUBJECTS).replace(QUOTED, (quote) => `\0${quotes.push(quote) - 1}\0`);
  return rewritten(masked, PHRASES).split(/(\0\d+\0|\{[\w-]+(?:=[\w-]+)?\})/).map((piece, i) => {
    if (i % 2 === 0) return piece;
    const inner = piece.slice(1, -1);
    return piece[0] === "{" ? mention(...inner.split("=")) : html("bdi", {}, quotes[inner]);
  });
}

/** A warning of the service's, or a `Problem`. */
export const notice = ({ code, message }, kind = "") =>
  html("p", { class: `notice ${kind}`, "data-code": code }, code ? reworded(message) : message);

export const notices = (warnings) => warnings.map((warning) => notice(warning));
