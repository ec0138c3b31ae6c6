// From the role given to each column to the options that choose columns.

const loose = (name) => name.normalize("NFKC").trim();

export const isFeature = ({ role }) => role === "feature" || role === "labels";

/** Control and direction marks are escaped, so that the text is safe to paste and reads as it will run. */
export const escaped = (text) =>
  text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (mark) =>
    mark.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`).join(""),
  );

/** The service also takes a JSON array, which can hold any name. */
const listed = (names) =>
  names.every((name) => /^[\p{L}\p{N}_.-]+$/u.test(name)) ? names.join(",") : escaped(JSON.stringify(names));

/** Gives what an option calls the jth of `columns`: its name if that is enough, or else its index. */
export function referenceAmong(columns) {
  const uses = new Map();
  for (const { name } of columns) uses.set(name, (uses.get(name) ?? 0) + 1);
  const taken = new Set(columns.map(({ name }) => loose(name ?? "")));
  return ({ name }, j) => {
    if (name && name !== "*" && uses.get(name) === 1) return name;
    // A name wins over an index, so the index is spelled as no name is.
    let index = String(j);
    while (taken.has(index)) index = `0${index}`;
    return index;
  };
}

/**
 * `columns` have a `name` (null in a plain array) and a `role`, and `clusters` and `folds` may be among them. Returns
 * options as text: the `lists`, the `singles`, and the `places` of the features if their names do not tell them apart.
 */
export function selection(columns, clusters, folds) {
  const references = columns.map(referenceAmong(columns));
  const where = (test) => references.filter((_, j) => test(columns[j], j));
  const having = (role) => where((column) => column.role === role);
  const [target, categorical, exclude, [weights]] = ["target", "labels", "unused", "weights"].map(having);
  const features = where(isFeature);
  const nameless = where((column, j) => isFeature(column) && references[j] !== column.name).length > 0;
  // The column of the clusters or the folds is a feature only where a list names it.
  const byFeatures =
    (nameless && columns[0].name !== null) ||
    clusters?.role === "feature" ||
    folds?.role === "feature" ||
    (features.length > 0 && features.length < exclude.length);
  const lists = Object.entries({ target, ...(byFeatures ? { features } : { exclude }), categorical });
  return {
    lists: Object.fromEntries(lists.filter(([, names]) => names.length).map(([option, names]) => [option, listed(names)])),
    singles: {
      ...(weights && { weights }),
      ...(clusters && { groups: references[clusters.index] }),
      ...(folds && { folds: folds.name }),
    },
    places: nameless ? listed(features) : null,
  };
}
