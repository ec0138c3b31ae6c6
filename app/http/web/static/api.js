// Calls to the service. Addresses are relative, so the page also works behind a proxy that adds a prefix.

import { askForKey, authorization, hasKey } from "./key.js";

/** An error in the service's words. One with no `code` never reached the service. */
export class Problem extends Error {
  constructor(message, code) {
    super(message);
    this.code = code;
  }
}

export const unreachable = () =>
  new Problem("The request did not get through. Check that the service is running and that the file has not changed.");

export function address(path, query = {}) {
  const url = new URL(path, document.baseURI);
  url.search = new URLSearchParams(query);
  return url.href;
}

async function problemOf(response) {
  const body = await response.json().catch(() => null);
  return new Problem(body?.detail ?? `The reply had status ${response.status}.`, body?.code ?? `${response.status}`);
}

/** Calls `send` again for as long as the service wants a key and the user offers one. */
async function authorized(send) {
  for (;;) {
    const sent = authorization();
    const response = await send(sent);
    if (response.ok) return response;
    const problem = await problemOf(response);
    // Another call's prompt may have been answered while this one was under way.
    if (response.status === 401 && hasKey() && sent.Authorization !== authorization().Authorization) continue;
    if (response.status !== 401 || !(await askForKey(problem.message))) throw problem;
  }
}

export const request = (url, { headers, ...options } = {}) =>
  authorized((key) =>
    fetch(url, { ...options, headers: { ...headers, ...key } }).catch((error) => {
      throw options.signal?.aborted ? error : unreachable();
    }),
  );

export const json = async (url, options) => (await request(url, options)).json();

/** POSTs `parts` (files and text fields, by name) as a form. fetch cannot tell how much has been sent. */
export async function upload(url, parts, { headers = {}, signal, onProgress }) {
  // A small call meets the key prompt first, so that a large file is not sent only to be refused.
  await json(address("v1/jobs", { limit: 1 }), { signal });
  const form = new FormData();
  for (const [name, value] of Object.entries(parts)) form.append(name, value);
  const send = (key) =>
    new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const xhr = new XMLHttpRequest();
      const abort = () => xhr.abort();
      xhr.open("POST", url);
      for (const [name, value] of Object.entries({ ...headers, ...key })) xhr.setRequestHeader(name, value);
      xhr.upload.onprogress = (event) => signal.aborted || onProgress(event.loaded, event.total);
      // Once a job's body is sent the job may exist, and only the reply tells which one to delete.
      if (headers.Prefer) xhr.upload.onload = () => signal.removeEventListener("abort", abort);
      xhr.onload = () => resolve(new Response(xhr.response, { status: xhr.status }));
      xhr.onerror = () => reject(unreachable());
      xhr.onabort = () => reject(signal.reason);
      signal.addEventListener("abort", abort);
      xhr.send(form);
    });
  return (await authorized(send)).json();
}
