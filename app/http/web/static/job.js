// Work as a job: send it, follow its events, take its result and delete it.

import { Problem, address, discard, json, request, unreachable } from "./api.js";
import { send } from "./kept.js";

const RECONNECTIONS = 10;

/** EventSource cannot send a key, so the stream is parsed here. */
async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const frames = (rest + chunk.value).split("\n\n");
    rest = frames.pop();
    for (const frame of frames) {
      const field = (name) => frame.split("\n").find((line) => line.startsWith(`${name}: `))?.slice(name.length + 2);
      if (field("data")) yield { id: field("id"), name: field("event"), data: JSON.parse(field("data")) };
    }
  }
}

/** Returns when the job has ended. A job outlives a restart of the service, so a broken stream is taken up again. */
async function follow(url, signal, onEvent) {
  const headers = {};
  for (let failures = 0; failures < RECONNECTIONS; failures++) {
    try {
      let ended = false;
      for await (const { id, name, data } of events(await request(`${url}/events`, { headers, signal }))) {
        headers["Last-Event-ID"] = id;
        failures = 0;
        ended = id === "end";
        if (!ended) onEvent?.(name, data);
      }
      if (ended) return;
    } catch (error) {
      if (signal.aborted || (error instanceof Problem && error.code)) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
  throw unreachable();
}

async function resultOf(job, { signal, onEvent }) {
  const url = address(`v1/jobs/${job.id}`);
  // Deleting also stops it.
  const remove = () => discard(url);
  addEventListener("pagehide", remove);
  try {
    await follow(url, signal, onEvent);
    return await json(`${url}/result`, { signal });
  } finally {
    removeEventListener("pagehide", remove);
    await remove();
  }
}

/** The reply to what is `sent`. A service with no room for a job can still answer at once, though with no progress. */
export async function compute(path, sent, watching) {
  try {
    const { job, reply } = await send(path, sent, watching, { asJob: true });
    return reply ?? (await resultOf(job, watching));
  } catch (error) {
    if (error.status !== 507 && error.code !== "max_queued_jobs") throw error;
    return (await send(path, sent, watching)).reply;
  }
}
