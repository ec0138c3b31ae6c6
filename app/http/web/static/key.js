// The API key. It lives in this module only, never in storage or in an address.

import { byId } from "./dom.js";

let key = "";
let asking = null;

export const hasKey = () => key !== "";

/** A header holds one byte for each character, and the service compares the key's UTF-8. */
export const authorization = () =>
  key ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}` } : {};

/** Resolves to whether a key was given. Requests that are refused together share one prompt. */
export function askForKey(reason) {
  asking ??= new Promise((resolve) => {
    const dialog = byId("key-dialog");
    byId("key-reason").textContent = reason;
    dialog.returnValue = "";
    dialog.onclose = () => {
      key = dialog.returnValue === "use" ? byId("key").value.trim() : "";
      byId("key").value = "";
      asking = null;
      resolve(hasKey());
    };
    dialog.showModal();
  });
  return asking;
}
