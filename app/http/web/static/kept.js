// Sending each file once. The service keeps it while the page needs it, and later requests name it by its id.

import { address, discard, upload } from "./api.js";

const KEPT_PARTS = ["data", "b"];

/** By file. Null if the service would not keep it, so that it goes with every request. */
const ids = new Map();

function release(file) {
  if (ids.get(file)) discard(address(`v1/files/${ids.get(file)}`));
  ids.delete(file);
}

export const isKept = (file) => Boolean(ids.get(file));

export function keepOnly(...wanted) {
  for (const file of [...ids.keys()]) if (!wanted.includes(file)) release(file);
}

async function keep(file, { signal, onProgress }) {
  let id = null;
  try {
    ({ id } = await upload(address("v1/files"), file, { signal, onProgress, creates: true }));
  } catch (error) {
    // A refusal that comes in the middle of a large file may look like a broken connection.
    if (signal.aborted || error.status === 401) throw error;
  }
  release(file); // another request may have sent it meanwhile
  ids.set(file, id);
  if (signal.aborted) release(file);
  signal.throwIfAborted();
}

async function attempt(path, { query, parts }, watching, asJob) {
  const [form, kept] = [new FormData(), []];
  for (const [name, value] of Object.entries(parts)) {
    if (KEPT_PARTS.includes(name) && !ids.has(value)) await keep(value, watching);
    if (ids.get(value)) kept.push(`${name}=${ids.get(value)}`);
    else form.append(name, value);
  }
  // A job would need the very room that was refused.
  const creates = asJob && !Object.values(parts).some((value) => ids.get(value) === null);
  const headers = { ...(kept.length && { "Sketchls-Files": kept.join(", ") }), ...(creates && { Prefer: "respond-async" }) };
  const body = [...form.keys()].length ? form : null;
  const reply = await upload(address(path, query), body, { ...watching, headers, creates });
  return creates ? { job: reply } : { reply };
}

/** POSTs a `query`, and `parts` (files and text, by name). Gives the `reply` or, if one was asked for and made, the `job`. */
export async function send(path, sent, watching, { asJob = false } = {}) {
  try {
    return await attempt(path, sent, watching, asJob);
  } catch (error) {
    if (error.code !== "file_not_found") throw error;
    Object.values(sent.parts).forEach(release);
    return attempt(path, sent, watching, asJob);
  }
}

addEventListener("pagehide", () => keepOnly());
