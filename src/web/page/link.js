// Keeps the state up to date from the stream, and says whether it is live.

import { ask, follow, hasToken } from "./api.js";
import { fill, find } from "./dom.js";
import { clock, epoch, number, span } from "./format.js";
import { PAST, age, course, elapsed, isOverdue, remember, state } from "./state.js";

const SCORE_EVERY_MS = 20_000;

/** A request that is never made twice at once. A failure is left to the next try. @param {() => Promise<void>} request */
function single(request) {
  let isBusy = false;
  return () => {
    if (isBusy || document.hidden) return;
    isBusy = true;
    void request()
      .catch(() => {})
      .finally(() => (isBusy = false));
  };
}

/** Runs until the token is refused. @param {() => void} redraw */
export async function connect(redraw) {
  /** @type {Plant | undefined} */ let plant;
  /** @type {Forecast | undefined} */ let forecast;
  /** @type {Scene | undefined} */ let scene;
  let [description, lacksPast, scoredAt] = ["", true, -Infinity];
  const fetchMore = single(async () => {
    const now = state.now;
    if (!now) return;
    const future = course(await ask("future"));
    if (state.now?.plant !== now.plant) return;
    state.future = future;
    redraw();
    if (lacksPast) {
      const from = new Date(1000 * (now.time - PAST * now.plant.horizon_s)).toISOString();
      [state.past, lacksPast] = [course(await ask(`history?from=${from}`)), false];
    }
    if (performance.now() - scoredAt > SCORE_EVERY_MS || state.status?.replay_speed === 0) {
      [state.scores, scoredAt] = [await ask("score"), performance.now()];
    }
    redraw();
  });
  /** A `status` ends each batch of events. @param {Status} status */
  const takeUp = (status) => {
    [state.status, state.link, state.heardAt] = [status, "open", performance.now()];
    if (status.age_s !== null) state.madeAt = performance.now() - 1000 * status.age_s;
    if (plant && forecast && scene && scene !== state.now?.scene) {
      const time = epoch(forecast.time);
      if (plant !== state.now?.plant || time < state.now.time) {
        [state.past, state.future, lacksPast] = [course({ times: [], elements: {} }), null, true];
      }
      state.now = { plant, forecast, scene, time };
      remember(state.now);
    }
    if (status.age_s !== null && (lacksPast || state.future?.times[0] !== state.now?.time || status.replay_speed === 0))
      fetchMore();
    redraw();
  };
  /** @param {string} name @param {string} json */
  const hear = (name, json) => {
    if (name === "plant" && json !== description) [plant, description, scene] = [JSON.parse(json), json, undefined];
    else if (name === "forecast") forecast = JSON.parse(json);
    else if (name === "scene") scene = JSON.parse(json);
    else if (name === "status") takeUp(JSON.parse(json));
  };
  await follow(hear, (cause) => {
    [state.link, state.cause, lacksPast] = ["lost", cause, true];
    redraw();
  });
  state.link = "locked";
  fill(find("login-error"), hasToken() ? "That token was refused." : "");
  redraw();
}

/** Why the numbers are not live, if they are not. */
function doubt() {
  const { link, cause, now, status, heardAt } = state;
  const asOf = now ? ` What you see is from ${clock(now.time)}.` : "";
  if (link === "lost") {
    const silence = heardAt ? ` for ${span((performance.now() - heardAt) / 1000)}` : "";
    return `NOT LIVE: ${cause || `no connection to Tailback${silence}`}.${asOf} Trying again…`;
  }
  if (link !== "open") return "";
  if (!now || status?.age_s === null) return `NOT LIVE: ${status?.trouble ?? "there is no forecast yet"}.${asOf}`;
  if (isOverdue()) return `NOT LIVE: no new forecast for ${span(age())}.${asOf}`;
  if (!now.forecast.stale) return "";
  const isDeaf = now.forecast.stale_feeds.length > 0;
  const warning = now.forecast.warnings.findLast((text) => text.startsWith("no event"));
  return `STALE: ${status?.trouble ?? (isDeaf ? "a feed has stopped reporting" : (warning ?? "events may be missing"))}. Do not act on these numbers.`;
}

/** Tells whether the numbers are live. */
export function showLink() {
  const { link, now, status } = state;
  const [why, speed] = [doubt(), status?.replay_speed ?? null];
  const mode = speed === null ? "● Live" : speed === 0 ? "■ End of the replay" : `► Replay at ${number(speed)}×`;
  fill(
    find("link"),
    why ? "✕ Not live" : link === "open" && now ? `${mode}, ${clock(now.time + elapsed())}` : "Connecting…",
  );
  fill(find("alarm"), why);
  find("alarm").hidden = !why;
  find("login").hidden = link !== "locked";
  find("main").hidden = !now || link === "locked";
  document.body.classList.toggle("dead", Boolean(why));
  return !why;
}
