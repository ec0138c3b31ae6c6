// A request as a curl command for a POSIX shell.

import { address } from "./api.js";
import { hasKey } from "./key.js";

/** A terminal acts on a pasted control character before the shell sees its quotes, so printf makes those. */
function quoted(word) {
  if (/^[\w@=:,./-]+$/.test(word)) return word;
  const printed = (mark) => `'"$(printf '\\${mark.charCodeAt(0).toString(8).padStart(3, "0")}')"'`;
  return `'${word.replaceAll("'", "'\\''").replace(/[\0-\t\v-\x1f\x7f]/g, printed)}'`;
}

/** curl has quoting of its own: it splits a bare name at , and ; and takes - for standard input. */
const fileName = (name) => (/^\w[\w.-]*$/.test(name) ? name : `"./${name.replace(/["\\]/g, "\\$&")}"`);

/** It sends the files themselves, where the page named its kept copies. */
export function curlLine(path, { query, parts }) {
  // Unlike -F, --form-string never takes a leading @ or < as a file to read.
  const part = ([name, value]) =>
    value instanceof File ? `-F ${quoted(`${name}=@${fileName(value.name)}`)}` : `--form-string ${quoted(`${name}=${value}`)}`;
  return [
    `curl ${quoted(address(path, query))}`,
    ...(hasKey() ? ['-H "Authorization: Bearer $SKETCHLS_KEY"'] : []),
    ...Object.entries(parts).map(part),
  ].join(" \\\n  ");
}
