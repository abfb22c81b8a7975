// The situation in words: what is down, what that stops next, and what to do.

import { setContent, getElement, createElement, isolatedText, lookUp } from "./dom.js";
import { formatParts, formatPercent, formatRate, formatDuration, formatStopwatch } from "./format.js";

/** An advised rate within this share of the source's offer is not worth an instruction. */
const NEGLIGIBLE_RATE_SHARE = 0.03;
const MAX_SOURCES_IN_HEADLINE = 2;

/** An element id for the start of a sentence, capitalised if it looks like a word. @param {string} id */
const capitalisedId = (id) => isolatedText(id.replace(/^[a-z](?=[a-z]{2})/, (letter) => letter.toUpperCase()));

/** @param {string} id @returns {InlineContent} */
const idWithArticle = (id) => [/^[a-z]{3,}$/.test(id) ? "the " : "", isolatedText(id)];

/** @param {Stop} stop */
export const isUnderWay = (stop) => (stop.begins_in_s ?? 0) <= 0;

/** @param {Stop} stop @param {number} elapsed @returns {InlineContent} */
function stopSentence({ element, kind, unreported, begins_in_s }, elapsed) {
  if (unreported)
    return [capitalisedId(element), ` seems to have stopped ${formatStopwatch(elapsed - (begins_in_s ?? 0))} ago.`];
  if (begins_in_s === null) return [capitalisedId(element), ` ${kind}.`];
  if (begins_in_s > elapsed)
    return [capitalisedId(element), ` has a planned stop in ${formatDuration(begins_in_s - elapsed)}.`];
  return [capitalisedId(element), ` ${kind} ${formatStopwatch(elapsed - begins_in_s)}.`];
}

/** @param {Stop} stop @param {number} elapsed */
export function formatRestartTime({ ends_in_s: { p10, p50, p90 } }, elapsed) {
  if (p10 === null || p50 === null || p90 === null) return "no end in sight";
  if (p10 === p90) return `in ${formatDuration(p50 - elapsed)}`;
  return `in about ${formatDuration(p50 - elapsed)} (${formatDuration(p10 - elapsed)} to ${formatDuration(p90 - elapsed)})`;
}

/** Names the input that a starved assembly lacks. @param {Threat} threat @returns {InlineContent} */
const missingInputWords = ({ missing_input }) =>
  missing_input ? [" of parts from ", isolatedText(missing_input)] : [];

/**
 * A sentence on the next machine to be blocked or starved, or else on those that already are.
 * @param {Threat[]} threats @param {number} elapsed @returns {InlineContent}
 */
export function threatSentence(threats, elapsed) {
  const next = threats.find((threat) => threat.in_s - elapsed >= 0.5);
  if (next)
    return [
      capitalisedId(next.element),
      ` ${next.kind}`,
      ...missingInputWords(next),
      ` in about ${formatDuration(next.in_s - elapsed)} (${formatPercent(next.chance)}).`,
    ];
  if (threats.length === 0) return ["No other machine is likely to stop."];
  const others = new Set(threats.map((threat) => threat.element)).size - 1;
  return [
    capitalisedId(threats[0].element),
    ` is ${threats[0].kind}`,
    ...missingInputWords(threats[0]),
    others ? `, and ${others} more ${others > 1 ? "stand" : "stands"}.` : ".",
  ];
}

/**
 * A source's inflow advice as a sentence, or null if it is to feed as offered.
 * @param {string} id @param {Advice} advice @param {number} elapsed @returns {InlineContent | null}
 */
export function adviceSentence(id, { offer, plan }, elapsed) {
  const ahead = plan.slice(
    Math.max(
      plan.findLastIndex((stage) => stage.from_s <= elapsed),
      0,
    ),
  );
  /** @param {number} value */
  const verbFor = (value) =>
    Math.abs(value - offer) <= NEGLIGIBLE_RATE_SHARE * offer
      ? ""
      : value === 0
        ? "Hold"
        : value < offer
          ? "Slow"
          : "Raise";
  const start = ahead.findIndex((stage) => verbFor(stage.rate));
  if (start < 0) return null;
  // Consecutive stages of the plan with the same verb become one instruction, at their mean rate.
  const [verb, from] = [verbFor(ahead[start].rate), Math.max(ahead[start].from_s, elapsed)];
  const end = ahead.findIndex((stage, i) => i > start && verbFor(stage.rate) !== verb);
  const length = end < 0 ? null : ahead[end].from_s - from;
  const released = ahead
    .slice(start, end)
    .map((stage, i) => stage.rate * (ahead[start + i + 1].from_s - Math.max(stage.from_s, from)));
  const mean = length ? released.reduce((sum, more) => sum + more) / length : ahead[start].rate;
  const opening = start > 0 ? `In ${formatDuration(from - elapsed)}, ${verb.toLowerCase()}` : verb;
  return [
    `${opening} `,
    ...idWithArticle(id),
    verb === "Hold" ? "" : ` to ${formatRate(mean, offer)}`,
    length ? ` for ${formatDuration(length)}.` : ".",
  ];
}

/** @param {Forecast} forecast @param {number} elapsed */
export function adviceSentences(forecast, elapsed) {
  const all = Object.entries(forecast.inflow.sources).map(([id, advice]) => adviceSentence(id, advice, elapsed));
  return all.filter((words) => words !== null);
}

/**
 * The stops, worst first: break-downs before planned stops, then the one that halts another machine next.
 * @param {Scene} scene @param {number} elapsed
 */
function stopsBySeverity({ stops, threats }, elapsed) {
  const coming = threats.find((threat) => threat.in_s - elapsed >= 0.5) ?? threats[0];
  /** @param {Stop} stop */
  const weight = (stop) =>
    4 * Number(stop.kind !== "idle") + 2 * Number(stop.element === coming?.cause) + Number(isUnderWay(stop));
  return [...stops].sort((a, b) => weight(b) - weight(a) || (a.begins_in_s ?? 0) - (b.begins_in_s ?? 0));
}

/** @param {LiveState} now @param {Stop[]} stops @param {number} elapsed @returns {InlineContent} */
function stopDetails({ forecast }, [stop, ...others], elapsed) {
  const grace = lookUp(forecast.elements, stop.element)?.grace_s ?? null;
  const stopped = others.filter(isUnderWay);
  const listed = stopped
    .slice(0, 3)
    .flatMap((other, i) => [i ? ", " : " Also: ", isolatedText(other.element), ` ${other.kind}`]);
  return [
    stop.ends_in_s.p50 === null ? "No end is in sight." : `Back ${formatRestartTime(stop, elapsed)}.`,
    grace === null
      ? ""
      : grace - elapsed < 0.5
        ? " Output is being lost."
        : ` Output is lost after another ${formatDuration(grace - elapsed)}.`,
    ...listed,
    stopped.length > 3 ? ` and ${stopped.length - 3} more.` : stopped.length ? "." : "",
  ];
}

/** @param {LiveState} now @returns {InlineContent} */
function noStopDetails({ plant, forecast }) {
  const hasSink = plant.elements.some((element) => element.kind === "sink");
  const output = hasSink
    ? `About ${formatParts(forecast.output.mean)} in the next ${formatDuration(forecast.horizon_s)}. `
    : "";
  return forecast.bottleneck === null ? [output] : [output, "Bottleneck: ", isolatedText(forecast.bottleneck), "."];
}

/** @param {LiveState} now @param {number} elapsed @param {boolean} isLive Advice is shown only while the data is live. */
export function showHeadline(now, elapsed, isLive) {
  const { forecast, scene } = now;
  const stops = stopsBySeverity(scene, elapsed);
  const advice = isLive ? adviceSentences(forecast, elapsed) : [];
  const sentences = stops.length
    ? [stopSentence(stops[0], elapsed), threatSentence(scene.threats, elapsed)]
    : [["Nothing is down."]];
  const more = stops.length ? stopDetails(now, stops, elapsed) : noStopDetails(now);
  if (!isLive) sentences.unshift(["Last known:"]);
  if (advice.length > MAX_SOURCES_IN_HEADLINE)
    more.push(` There is advice for ${advice.length - MAX_SOURCES_IN_HEADLINE} more of the sources, under Inflow.`);
  const isBroken = stops.some((stop) => stop.kind !== "idle");
  const level = !isLive ? "unknown" : isBroken ? "bad" : stops.length ? "warn" : "ok";
  getElement("headline").dataset.level = level;
  setContent(getElement("headline-icon"), { unknown: "?", bad: "✕", warn: "!", ok: "✓" }[level]);
  const spans = [...sentences, ...advice.slice(0, MAX_SOURCES_IN_HEADLINE)].map((words) =>
    createElement("span", "", ...words),
  );
  setContent(getElement("headline-text"), ...spans.flatMap((node) => [node, " "]));
  setContent(getElement("headline-more"), ...more);

  // A screen reader and the tab's title get only the list of stops, without the countdowns.
  const news = !isLive
    ? "Not live"
    : stops
        .filter(isUnderWay)
        .slice(0, 3)
        .map((stop) => `${stop.element} ${stop.kind}`)
        .join(", ");
  setContent(getElement("announcer"), news || "Nothing is down");
  document.title = [news, now.plant.name, "Tailback"].filter(Boolean).join(" · ");
}
