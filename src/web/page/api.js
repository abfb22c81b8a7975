// API requests and the event stream. Both go through `fetch`, as an EventSource cannot send a token.

/** The server sends a heartbeat every 2 s, so a stream that is silent for this long counts as disconnected. */
const STREAM_TIMEOUT_MS = 6000;
const RECONNECT_DELAY_MS = 1000;

/**
 * Reads a setting from localStorage, after writing `value` if given. In a frame on another site, storage may be
 * forbidden.
 * @param {string} key @param {string} [value]
 */
export function storedSetting(key, value) {
  try {
    if (value !== undefined) localStorage.setItem(`tailback-${key}`, value);
    return localStorage.getItem(`tailback-${key}`);
  } catch {
    return value ?? null;
  }
}

let token = storedSetting("token");

/** @param {string} value */
export function setToken(value) {
  token = storedSetting("token", value.trim());
}

export const hasToken = () => Boolean(token);

export class ApiError extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** @param {string} route @param {RequestInit} init */
async function fetchRoute(route, init) {
  const url = new URL(`api/v1/${route}`, location.href);
  const plant = new URLSearchParams(location.search).get("plant");
  if (plant !== null) url.searchParams.set("plant", plant);
  const headers = new Headers(init.body ? { "Content-Type": "application/json" } : {});
  // An HTTP header holds bytes, so the token is sent as UTF-8.
  if (token) headers.set("Authorization", `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`);
  const response = await fetch(url, { ...init, headers });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new ApiError(response.status, body.error ?? `the server answers ${response.status}`);
}

/**
 * Requests an API route and returns its JSON: by GET, or by POST if there is a `body`.
 * @template T @param {string} route @param {object} [body] @returns {Promise<T>}
 */
export async function requestJson(route, body) {
  const post = body && { method: "POST", body: JSON.stringify(body) };
  const text = await (await fetchRoute(route, { ...post, signal: AbortSignal.timeout(120_000) })).text();
  return JSON.parse(text || "null");
}

/** @param {(name: string, json: string) => void} onEvent */
async function readStream(onEvent) {
  const abort = new AbortController();
  let watchdog = setTimeout(() => abort.abort(), STREAM_TIMEOUT_MS);
  try {
    const { body } = await fetchRoute("stream", { signal: abort.signal });
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let chunk = await reader?.read(); chunk?.value !== undefined; chunk = await reader?.read()) {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => abort.abort(), STREAM_TIMEOUT_MS);
      const events = (rest + chunk.value).split("\n\n");
      rest = events.pop() ?? "";
      for (const [name, data] of events.map((event) => event.split("\n"))) {
        onEvent(name.slice("event: ".length), data.slice("data: ".length));
      }
    }
  } finally {
    clearTimeout(watchdog);
    abort.abort();
  }
}

/**
 * Reads the event stream and reconnects whenever it breaks. Returns only when the server refuses the token.
 * @param {(name: string, json: string) => void} onEvent
 * @param {(cause: string) => void} onDisconnect
 */
export async function followStream(onEvent, onDisconnect) {
  for (;;) {
    const failure = await readStream(onEvent).catch((error) => error);
    if (failure instanceof ApiError && failure.status === 401) return;
    onDisconnect(failure instanceof ApiError ? failure.message : "");
    await new Promise((resolve) => setTimeout(resolve, RECONNECT_DELAY_MS));
  }
}
