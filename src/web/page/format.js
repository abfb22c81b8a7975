// Formats numbers, durations, rates and times for display.

/** A narrow no-break space: unlike a comma, nobody takes it for a decimal mark. */
const THOUSANDS_SEPARATOR = "\u202f";
const NO_BREAK_SPACE = "\u00a0";

/** @param {number} value */
export function formatNumber(value) {
  const digits = Math.abs(value) >= 20 ? 0 : Math.abs(value) >= 1 ? 1 : 2;
  return (Number(value.toFixed(digits)) + 0).toLocaleString("en").replaceAll(",", THOUSANDS_SEPARATOR);
}

/** @param {number} value @param {string} name */
export const withUnit = (value, name) => `${formatNumber(value)}${NO_BREAK_SPACE}${name}`;

/** @param {number} value */
export const formatWhole = (value) => formatNumber(Math.round(value));

/** @param {number} value */
export const formatParts = (value) => withUnit(Math.round(value), Math.round(value) === 1 ? "part" : "parts");

/** @param {number} share */
export const formatPercent = (share) => withUnit(Math.round(100 * share), "%");

/** @param {number} seconds */
export function formatDuration(seconds) {
  if (seconds < 119.5) return withUnit(Math.max(0, Math.round(seconds)), "s");
  if (seconds < 7200) return withUnit(seconds / 60, "min");
  return seconds < 172800 ? withUnit(seconds / 3600, "h") : withUnit(seconds / 86400, "days");
}

/** A duration as m:ss up to an hour, and in hours or days above that. @param {number} seconds */
export function formatStopwatch(seconds) {
  const all = Math.max(0, Math.floor(seconds));
  return all < 3600 ? `${Math.floor(all / 60)}:${String(all % 60).padStart(2, "0")}` : formatDuration(all);
}

/**
 * The unit in which to show rates near `usual` parts a second, and the seconds in that unit.
 * @param {number} usual @returns {[string, number]}
 */
export const rateUnit = (usual) => (usual > 0 && usual < 1 / 6 ? ["/h", 3600] : ["/min", 60]);

/** @param {number} perSecond @param {number} [usual] */
export function formatRate(perSecond, usual = perSecond) {
  const [name, seconds] = rateUnit(usual);
  return formatNumber(perSecond * seconds) + name;
}

/** The time of day in the viewer's time zone, with the date unless that is today's. @param {number} seconds */
export function formatClockTime(seconds) {
  const date = new Date(1000 * seconds);
  const time = date.toLocaleTimeString("en-GB");
  return date.toDateString() === new Date().toDateString() ? time : `${date.toLocaleDateString("sv")} ${time}`;
}

/** @param {string} time */
export const epochSeconds = (time) => Date.parse(time) / 1000;

/**
 * When something is expected and how likely it is, such as "in 40 s (85 %)".
 * @param {number | undefined} chance @param {Quantiles | undefined} time
 */
export function formatTimeAndChance(chance, time, elapsed = 0) {
  const median = time?.p50 ?? null;
  if (median === null) return chance ? `unlikely (${formatPercent(Math.max(chance, 0.01))})` : "no";
  return median - elapsed < 0.5 ? "now" : `in ${formatDuration(median - elapsed)} (${formatPercent(chance ?? 0)})`;
}

/** @param {Output} output */
export const formatOutputBand = ({ mean, p10, p90 }) =>
  p90 - p10 < 1 ? formatWhole(mean) : `${formatWhole(mean)} (${formatWhole(p10)} to ${formatWhole(p90)})`;

/** A symbol for each machine state, so that states do not differ by colour alone. @type {ById<string>} */
const STATE_SYMBOLS = { running: "►", down: "✕", jammed: "✕", idle: "‖", blocked: "■", starved: "○" };

/** @param {string} state */
export const withStateSymbol = (state) => `${STATE_SYMBOLS[state] ?? "?"}${NO_BREAK_SPACE}${state}`;
