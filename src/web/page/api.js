// Requests, and the stream. Both go through `fetch`, as an EventSource cannot send a token.

/** The server speaks every 2 s, so this much silence is a dead connection. */
const SILENCE_MS = 6000;
const RETRY_MS = 1000;

/** Storage may be forbidden, as in a frame on another site. @param {string} key @param {string} [value] */
export function stored(key, value) {
  try {
    if (value !== undefined) localStorage.setItem(`tailback-${key}`, value);
    return localStorage.getItem(`tailback-${key}`);
  } catch {
    return value ?? null;
  }
}

let token = stored("token");

/** @param {string} value */
export function setToken(value) {
  token = stored("token", value.trim());
}

export const hasToken = () => Boolean(token);

export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** @param {string} route @param {RequestInit} init */
async function send(route, init) {
  const url = new URL(`api/v1/${route}`, location.href);
  const plant = new URLSearchParams(location.search).get("plant");
  if (plant !== null) url.searchParams.set("plant", plant);
  const headers = new Headers(init.body ? { "Content-Type": "application/json" } : {});
  // A header holds bytes, and the token may be any text.
  if (token) headers.set("Authorization", `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`);
  const response = await fetch(url, { ...init, headers });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.error ?? `the server answers ${response.status}`);
}

/** With a `body` it is a POST. @template T @param {string} route @param {object} [body] @returns {Promise<T>} */
export async function ask(route, body) {
  const post = body && { method: "POST", body: JSON.stringify(body) };
  const text = await (await send(route, { ...post, signal: AbortSignal.timeout(120_000) })).text();
  return JSON.parse(text || "null");
}

/** @param {(name: string, json: string) => void} hear */
async function readStream(hear) {
  const abort = new AbortController();
  let watchdog = setTimeout(() => abort.abort(), SILENCE_MS);
  try {
    const { body } = await send("stream", { signal: abort.signal });
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let chunk = await reader?.read(); chunk?.value !== undefined; chunk = await reader?.read()) {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => abort.abort(), SILENCE_MS);
      const events = (rest + chunk.value).split("\n\n");
      rest = events.pop() ?? "";
      for (const [name, data] of events.map((event) => event.split("\n"))) {
        hear(name.slice("event: ".length), data.slice("data: ".length));
      }
    }
  } finally {
    clearTimeout(watchdog);
    abort.abort();
  }
}

/**
 * Follows the stream through every break, until the token is refused.
 * @param {(name: string, json: string) => void} hear
 * @param {(cause: string) => void} lose
 */
export async function follow(hear, lose) {
  for (;;) {
    const failure = await readStream(hear).catch((error) => error);
    if (failure instanceof Refusal && failure.status === 401) return;
    lose(failure instanceof Refusal ? failure.message : "");
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
