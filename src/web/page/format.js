// Numbers as an engineer would say them.

/** A narrow no-break space: unlike a comma, nobody takes it for a decimal mark. */
const THOUSANDS = "\u202f";
const SPACE = "\u00a0";

/** @param {number} value */
export function number(value) {
  const digits = Math.abs(value) >= 20 ? 0 : Math.abs(value) >= 1 ? 1 : 2;
  return (Number(value.toFixed(digits)) + 0).toLocaleString("en").replaceAll(",", THOUSANDS);
}

/** @param {number} value @param {string} name */
export const unit = (value, name) => `${number(value)}${SPACE}${name}`;

/** @param {number} value */
export const whole = (value) => number(Math.round(value));

/** @param {number} value */
export const parts = (value) => unit(Math.round(value), Math.round(value) === 1 ? "part" : "parts");

/** @param {number} share */
export const percent = (share) => unit(Math.round(100 * share), "%");

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 119.5) return unit(Math.max(0, Math.round(seconds)), "s");
  if (seconds < 7200) return unit(seconds / 60, "min");
  return seconds < 172800 ? unit(seconds / 3600, "h") : unit(seconds / 86400, "days");
}

/** As on a stopwatch, up to an hour. @param {number} seconds */
export function stopwatch(seconds) {
  const all = Math.max(0, Math.floor(seconds));
  return all < 3600 ? `${Math.floor(all / 60)}:${String(all % 60).padStart(2, "0")}` : span(all);
}

/** The unit for rates near `usual`, and the seconds in it. @param {number} usual @returns {[string, number]} */
export const rateUnit = (usual) => (usual > 0 && usual < 1 / 6 ? ["/h", 3600] : ["/min", 60]);

/** @param {number} perSecond @param {number} [usual] */
export function rate(perSecond, usual = perSecond) {
  const [name, seconds] = rateUnit(usual);
  return number(perSecond * seconds) + name;
}

/** In the viewer's zone, with the date unless that is today's. @param {number} epochSeconds */
export function clock(epochSeconds) {
  const date = new Date(1000 * epochSeconds);
  const time = date.toLocaleTimeString("en-GB");
  return date.toDateString() === new Date().toDateString() ? time : `${date.toLocaleDateString("sv")} ${time}`;
}

/** @param {string} time */
export const epoch = (time) => Date.parse(time) / 1000;

/** The median time with the chance. @param {number | undefined} chance @param {Quantiles | undefined} time */
export function likelihood(chance, time, elapsed = 0) {
  const median = time?.p50 ?? null;
  if (median === null) return chance ? `unlikely (${percent(Math.max(chance, 0.01))})` : "no";
  return median - elapsed < 0.5 ? "now" : `in ${span(median - elapsed)} (${percent(chance ?? 0)})`;
}

/** @param {Output} output */
export const range = ({ mean, p10, p90 }) =>
  p90 - p10 < 1 ? whole(mean) : `${whole(mean)} (${whole(p10)} to ${whole(p90)})`;

/** Each state has a sign besides its colour. @type {ById<string>} */
const SIGNS = { running: "►", down: "✕", jammed: "✕", idle: "‖", blocked: "■", starved: "○" };

/** @param {string} state */
export const signed = (state) => `${SIGNS[state] ?? "?"}${SPACE}${state}`;
