// The page's state: the newest data from the server, and how old it is.

import { epochSeconds } from "./format.js";

/** How far back the charts reach, as a share of the forecast horizon. */
export const PAST_SHARE_OF_HORIZON = 0.5;
const PAST_POINTS = 200;

export const state = {
  /** @type {"connecting" | "open" | "lost" | "locked"} */ connection: "connecting",
  /** Why the connection was lost, if the server gave a reason. */ cause: "",
  /** When the last message came, and when the newest forecast was made, by `performance.now`. */ lastMessageAt: 0,
  forecastMadeAt: 0,
  /** @type {LiveState | null} */ now: null,
  /** @type {Status | null} */ status: null,
  /** @type {Scores | null} */ scores: null,
  /** @type {TimeSeries} */ past: parseTimeSeries({ times: [], elements: {} }),
  /** @type {TimeSeries | null} */ future: null,
  /** @type {TimeSeries | null} */ whatIf: null,
};

/** @param {RawTimeSeries} raw @returns {TimeSeries} */
export function parseTimeSeries({ times, elements, bands = {} }) {
  return {
    times: times.map(epochSeconds),
    elements: new Map(Object.entries(elements)),
    bands: new Map(Object.entries(bands)),
  };
}

/** Adds the newest scene to the history, if a state has changed or enough time has passed. @param {LiveState} now */
export function appendToHistory({ plant, scene, forecast, time }) {
  const { times, elements } = state.past;
  const span = PAST_SHARE_OF_HORIZON * plant.horizon_s;
  const samples = Object.entries(scene.elements);
  const gap = time - (times.at(-1) ?? -Infinity);
  const hasChanged = samples.some(([id, sample]) => elements.get(id)?.at(-1)?.state !== sample.state);
  if (forecast.stale || gap <= 0 || (gap < span / PAST_POINTS && !hasChanged)) return;
  const old = Math.max(times.filter((earlier) => earlier < time - span).length - 1, 0);
  times.splice(0, old);
  times.push(time);
  for (const [id, sample] of samples) elements.set(id, [...(elements.get(id) ?? []).slice(old), sample]);
}

/** History samples that are more seconds apart than this are drawn with a gap between them. @param {Plant} plant */
export const maxSampleGap = (plant) => Math.max(3 * plant.every_s, plant.horizon_s / 30);

/**
 * The index of a time series' last sample at or before `time`, or -1.
 * @param {TimeSeries} course @param {number} time
 */
export const sampleIndexAt = ({ times }, time) => times.findLastIndex((other) => other <= time + 0.001);

/** Seconds since the newest forecast was made. */
export const forecastAge = () => (performance.now() - state.forecastMadeAt) / 1000;

/** Whether the newest forecast is past its `valid_until`. */
export function isForecastExpired() {
  if (!state.now || state.status?.replay_speed !== null) return false;
  return forecastAge() > Math.max(epochSeconds(state.now.forecast.valid_until) - state.now.time, 5);
}

/** Seconds of plant time since the newest forecast, which countdowns subtract. Zero while the data is not live. */
export function countdownElapsed() {
  if (!state.now || state.connection !== "open" || isForecastExpired()) return 0;
  return Math.min(forecastAge() * (state.status?.replay_speed ?? 1), 3 * state.now.plant.every_s);
}
