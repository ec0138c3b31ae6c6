// One real sketch, of a random matrix that is made here.

import { address, json } from "./api.js";

const MOST_COLUMNS = 420;
const MOST_ENTRIES = 2 ** 21;

/** The law depends only on the ratios, so all three sizes are halved until the draw is quick. */
function scaled({ n, d, m }) {
  let factor = 1;
  while (d / factor > MOST_COLUMNS || (n * d) / factor ** 2 > MOST_ENTRIES) factor *= 2;
  const columns = Math.round(d / factor);
  return { factor, n: n / factor, d: columns, m: Math.max(columns + 1, Math.round(m / factor)) };
}

/** An npy file of random bytes, which keep the upload small. The entries' own law does not matter. */
function randomMatrix(n, d) {
  const header = `{'descr': '|i1', 'fortran_order': False, 'shape': (${n}, ${d}), }`.padEnd(117) + "\n";
  const entries = new Int8Array(n * d);
  for (let at = 0; at < entries.length; at += 65536) crypto.getRandomValues(entries.subarray(at, at + 65536));
  return new Blob([Uint8Array.of(0x93), "NUMPY", Uint8Array.of(1, 0, header.length, 0), header, entries]);
}

/** The reply of POST /v1/spectrum, with the `sizes` that were used. */
export async function realDraw(wanted, signal) {
  const sizes = scaled(wanted);
  const url = address("v1/spectrum", { embedding: "srht", sketch_size: sizes.m, points: 2, steps: 1 });
  return { ...(await json(url, { method: "POST", body: randomMatrix(sizes.n, sizes.d), signal })), sizes };
}
