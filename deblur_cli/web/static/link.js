// Requests to the server. Each answer is a stream: a line of JSON, the picture that it announces, and so on.

const GONE = "deblur tune has ended; run it again, and open the address that it prints";
// Two tabs must not cancel each other's work.
const tab = crypto.randomUUID();

/** One request at a time: a newer one ends the older, here and on the server. */
export class Lane {
  constructor(name) {
    this.name = `${tab} ${name}`;
    this.controller = new AbortController();
  }

  stop() {
    this.controller.abort();
  }

  /** Resolves to whether the answer came to its end. Rejects with the server's words for an error. */
  async ask(what, sent, heed) {
    this.stop();
    const { signal } = (this.controller = new AbortController());
    const body = JSON.stringify({ ...sent, lane: this.name });
    try {
      for await (const message of messages(what, body, signal)) {
        if (message.error) throw new Error(message.error);
        if (message.file) message.image = await createImageBitmap(message.file);
        if (signal.aborted || message.isCancelled) return false;
        heed(message);
      }
    } catch (error) {
      if (!signal.aborted) throw error;
    }
    return !signal.aborted;
  }
}

async function* messages(what, body, signal) {
  const gone = () => { throw new Error(GONE); };
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(what, { method: "POST", headers, body, signal }).catch(gone);
  if (!response.ok) gone();
  const reader = response.body.getReader();
  let rest = new Uint8Array();

  /** The next bytes, up to where `end` says for a chunk; null once there are none. */
  async function take(end) {
    const parts = [];
    for (let taken = 0; ; ) {
      const stop = end(rest, taken);
      parts.push(rest.subarray(0, stop < 0 ? rest.length : stop));
      if (stop >= 0) {
        rest = rest.subarray(stop);
        return new Blob(parts);
      }
      taken += rest.length;
      rest = (await reader.read().catch(gone)).value;
      if (!rest) return null;
    }
  }

  for (let line; (line = await take((chunk) => chunk.indexOf(10) + 1 || -1)); ) {
    const message = JSON.parse(await line.text());
    const left = (chunk, taken) => (message.bytes - taken <= chunk.length ? message.bytes - taken : -1);
    yield { ...message, file: message.bytes ? (await take(left)) ?? gone() : null };
  }
}
