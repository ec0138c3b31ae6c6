// Calls to the service. Addresses are relative, so the page also works behind a proxy that adds a prefix.

import { askForKey, authorization, hasKey } from "./key.js";

/** An error in the service's words. One with no `code` never reached the service. */
export class Problem extends Error {
  constructor(message, code, status) {
    super(message);
    this.code = code;
    this.status = status;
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
  const { status } = response;
  return new Problem(body?.detail ?? `The reply had status ${status}.`, body?.code ?? `${status}`, status);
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

/** Never asks for a key. If it fails, the service removes the thing when it expires. */
export const discard = (url) => fetch(url, { method: "DELETE", headers: authorization(), keepalive: true }).catch(() => {});

/** POSTs a file, a form or nothing, which `creates` a job or a kept file or not. fetch cannot tell how much has been sent. */
export async function upload(url, body, { headers = {}, creates, signal, onProgress }) {
  // A small call meets the key prompt first, so that a large file is not sent only to be refused.
  if (body instanceof File) await json(address("v1/jobs", { limit: 1 }), { signal });
  const send = (key) =>
    new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const xhr = new XMLHttpRequest();
      const abort = () => xhr.abort();
      xhr.open("POST", url);
      for (const [name, value] of Object.entries({ ...headers, ...key })) xhr.setRequestHeader(name, value);
      xhr.upload.onprogress = (event) => signal.aborted || onProgress?.(event.loaded, event.total);
      // Once the body is sent the thing may exist, and only the reply tells which one to delete.
      if (creates) xhr.upload.onload = () => signal.removeEventListener("abort", abort);
      xhr.onload = () => resolve(new Response(xhr.response, { status: xhr.status }));
      xhr.onerror = () => reject(unreachable());
      xhr.onabort = () => reject(signal.reason);
      if (body || !creates) signal.addEventListener("abort", abort);
      xhr.send(body);
    });
  return (await authorized(send)).json();
}
