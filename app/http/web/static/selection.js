// From the role given to each column to the options target, features, exclude and weights.

const loose = (name) => name.normalize("NFKC").trim();

/** Control and direction marks are escaped, so that the text is safe to paste and reads as it will run. */
const escaped = (text) =>
  text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (mark) =>
    mark.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`).join(""),
  );

/** The service also takes a JSON array, which can hold any name. */
const listed = (names) =>
  names.every((name) => /^[\p{L}\p{N}_.-]+$/u.test(name)) ? names.join(",") : escaped(JSON.stringify(names));

/** `columns` have a `name` (null in a plain array) and a `role`. Returns the options, as text. */
export function selection(columns) {
  const uses = new Map();
  for (const { name } of columns) uses.set(name, (uses.get(name) ?? 0) + 1);
  const taken = new Set(columns.map(({ name }) => loose(name ?? "")));
  const reference = ({ name }, j) => {
    if (name && uses.get(name) === 1) return name;
    // A name wins over an index, so the index is spelled as no name is.
    let index = String(j);
    while (taken.has(index)) index = `0${index}`;
    return index;
  };
  const having = (role) => columns.flatMap((column, j) => (column.role === role ? [reference(column, j)] : []));
  const [target, features, exclude, [weights]] = ["target", "feature", "unused", "weights"].map(having);
  const duplicated = columns.some(({ name, role }) => role === "feature" && name !== null && uses.get(name) > 1);
  const byFeatures = duplicated || (features.length > 0 && features.length < exclude.length);
  const lists = Object.entries(byFeatures ? { target, features } : { target, exclude });
  return {
    lists: Object.fromEntries(lists.filter(([, names]) => names.length).map(([option, names]) => [option, listed(names)])),
    weights,
  };
}
