// Keeps the page's state up to date from the event stream, and shows whether the data is live.

import { requestJson, followStream, hasToken } from "./api.js";
import { setContent, getElement } from "./dom.js";
import { formatClockTime, epochSeconds, formatNumber, formatDuration } from "./format.js";
import {
  PAST_SHARE_OF_HORIZON,
  forecastAge,
  parseTimeSeries,
  countdownElapsed,
  isForecastExpired,
  appendToHistory,
  state,
} from "./state.js";

const SCORE_EVERY_MS = 20_000;

/**
 * Wraps a request so that it is skipped while it is already running or the tab is hidden. Failures are ignored.
 * @param {() => Promise<void>} request
 */
function withoutOverlap(request) {
  let isBusy = false;
  return () => {
    if (isBusy || document.hidden) return;
    isBusy = true;
    void request()
      .catch(() => {})
      .finally(() => (isBusy = false));
  };
}

/**
 * Connects to the server and keeps the state up to date. Returns only when the token is refused.
 * @param {() => void} redraw
 */
export async function connect(redraw) {
  /** @type {Plant | undefined} */ let plant;
  /** @type {Forecast | undefined} */ let forecast;
  /** @type {Scene | undefined} */ let scene;
  let [description, needsHistory, scoredAt] = ["", true, -Infinity];
  const fetchFutureHistoryAndScore = withoutOverlap(async () => {
    const now = state.now;
    if (!now) return;
    const future = parseTimeSeries(await requestJson("future"));
    if (state.now?.plant !== now.plant) return;
    state.future = future;
    redraw();
    if (needsHistory) {
      const from = new Date(1000 * (now.time - PAST_SHARE_OF_HORIZON * now.plant.horizon_s)).toISOString();
      [state.past, needsHistory] = [parseTimeSeries(await requestJson(`history?from=${from}`)), false];
    }
    if (performance.now() - scoredAt > SCORE_EVERY_MS || state.status?.replay_speed === 0) {
      [state.scores, scoredAt] = [await requestJson("score"), performance.now()];
    }
    redraw();
  });
  /**
   * Applies a batch of stream events to the state. The server ends each batch with a `status`.
   * @param {Status} status
   */
  const onStatus = (status) => {
    [state.status, state.connection, state.lastMessageAt] = [status, "open", performance.now()];
    if (status.age_s !== null) state.forecastMadeAt = performance.now() - 1000 * status.age_s;
    if (plant && forecast && scene && scene !== state.now?.scene) {
      const time = epochSeconds(forecast.time);
      if (plant !== state.now?.plant || time < state.now.time) {
        [state.past, state.future, needsHistory] = [parseTimeSeries({ times: [], elements: {} }), null, true];
      }
      state.now = { plant, forecast, scene, time };
      appendToHistory(state.now);
    }
    if (
      status.age_s !== null &&
      (needsHistory || state.future?.times[0] !== state.now?.time || status.replay_speed === 0)
    )
      fetchFutureHistoryAndScore();
    redraw();
  };
  /** @param {string} name @param {string} json */
  const onEvent = (name, json) => {
    if (name === "plant" && json !== description) [plant, description, scene] = [JSON.parse(json), json, undefined];
    else if (name === "forecast") forecast = JSON.parse(json);
    else if (name === "scene") scene = JSON.parse(json);
    else if (name === "status") onStatus(JSON.parse(json));
  };
  await followStream(onEvent, (cause) => {
    [state.connection, state.cause, needsHistory] = ["lost", cause, true];
    redraw();
  });
  state.connection = "locked";
  setContent(getElement("login-error"), hasToken() ? "That token was refused." : "");
  redraw();
}

/** The warning to show if the numbers are not live, or else an empty string. */
function notLiveMessage() {
  const { connection, cause, now, status, lastMessageAt } = state;
  const asOf = now ? ` What you see is from ${formatClockTime(now.time)}.` : "";
  if (connection === "lost") {
    const silence = lastMessageAt ? ` for ${formatDuration((performance.now() - lastMessageAt) / 1000)}` : "";
    return `NOT LIVE: ${cause || `no connection to Tailback${silence}`}.${asOf} Trying again…`;
  }
  if (connection !== "open") return "";
  if (!now || status?.age_s === null) return `NOT LIVE: ${status?.trouble ?? "there is no forecast yet"}.${asOf}`;
  if (isForecastExpired()) return `NOT LIVE: no new forecast for ${formatDuration(forecastAge())}.${asOf}`;
  if (!now.forecast.stale) return "";
  const hasStaleFeed = now.forecast.stale_feeds.length > 0;
  const warning = now.forecast.warnings.findLast((text) => text.startsWith("no event"));
  return `STALE: ${status?.trouble ?? (hasStaleFeed ? "a feed has stopped reporting" : (warning ?? "events may be missing"))}. Do not act on these numbers.`;
}

/** Shows the connection's state and any warning. Returns whether the numbers are live. */
export function showConnection() {
  const { connection, now, status } = state;
  const [why, speed] = [notLiveMessage(), status?.replay_speed ?? null];
  const mode = speed === null ? "● Live" : speed === 0 ? "■ End of the replay" : `► Replay at ${formatNumber(speed)}×`;
  setContent(
    getElement("link"),
    why
      ? "✕ Not live"
      : connection === "open" && now
        ? `${mode}, ${formatClockTime(now.time + countdownElapsed())}`
        : "Connecting…",
  );
  setContent(getElement("alarm"), why);
  getElement("alarm").hidden = !why;
  getElement("login").hidden = connection !== "locked";
  getElement("main").hidden = !now || connection === "locked";
  document.body.classList.toggle("dead", Boolean(why));
  return !why;
}
