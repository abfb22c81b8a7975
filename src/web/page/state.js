// What the page knows, and whether that is still live.

import { epoch } from "./format.js";

/** The past that is shown, as a share of the horizon. */
export const PAST = 0.5;
const PAST_POINTS = 200;

export const state = {
  /** @type {"connecting" | "open" | "lost" | "locked"} */ link: "connecting",
  /** Why the link is lost, if the server has said. */ cause: "",
  /** When the server was last heard, and made its newest forecast, by `performance.now`. */ heardAt: 0,
  madeAt: 0,
  /** @type {Now | null} */ now: null,
  /** @type {Status | null} */ status: null,
  /** @type {Scores | null} */ scores: null,
  /** @type {Course} */ past: course({ times: [], elements: {} }),
  /** @type {Course | null} */ future: null,
  /** @type {Course | null} */ whatIf: null,
};

/** @param {RawCourse} raw @returns {Course} */
export function course({ times, elements, bands = {} }) {
  return {
    times: times.map(epoch),
    elements: new Map(Object.entries(elements)),
    bands: new Map(Object.entries(bands)),
  };
}

/** Adds the newest scene to the past, if it is news. @param {Now} now */
export function remember({ plant, scene, forecast, time }) {
  const { times, elements } = state.past;
  const span = PAST * plant.horizon_s;
  const stills = Object.entries(scene.elements);
  const gap = time - (times.at(-1) ?? -Infinity);
  const hasChanged = stills.some(([id, still]) => elements.get(id)?.at(-1)?.state !== still.state);
  if (forecast.stale || gap <= 0 || (gap < span / PAST_POINTS && !hasChanged)) return;
  const old = Math.max(times.filter((earlier) => earlier < time - span).length - 1, 0);
  times.splice(0, old);
  times.push(time);
  for (const [id, still] of stills) elements.set(id, [...(elements.get(id) ?? []).slice(old), still]);
}

/** The longest time between two instants of the past that is no gap in it. @param {Plant} plant */
export const longestStep = (plant) => Math.max(3 * plant.every_s, plant.horizon_s / 30);

/** The last instant of a course up to `time`, or -1. @param {Course} course @param {number} time */
export const instant = ({ times }, time) => times.findLastIndex((other) => other <= time + 0.001);

/** Seconds since the newest forecast was made. */
export const age = () => (performance.now() - state.madeAt) / 1000;

/** Whether the newest forecast is past its `valid_until`. */
export function isOverdue() {
  if (!state.now || state.status?.replay_speed !== null) return false;
  return age() > Math.max(epoch(state.now.forecast.valid_until) - state.now.time, 5);
}

/** The plant's seconds since the newest forecast, by which countdowns go on. They stop once it is not live. */
export function elapsed() {
  if (!state.now || state.link !== "open" || isOverdue()) return 0;
  return Math.min(age() * (state.status?.replay_speed ?? 1), 3 * state.now.plant.every_s);
}
