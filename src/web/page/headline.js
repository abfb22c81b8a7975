// The situation in words: what is down, what that stops next, and what to do.

import { fill, find, make, named, own } from "./dom.js";
import { parts, percent, rate, span, stopwatch } from "./format.js";

/** A plan within this share of the offer asks nothing of anyone. */
const NOTICEABLE = 0.03;
const MAX_SOURCES = 2;

/** An id at the start of a sentence. @param {string} id */
const subject = (id) => named(id.replace(/^[a-z](?=[a-z]{2})/, (letter) => letter.toUpperCase()));

/** @param {string} id @returns {Words} */
const object = (id) => [/^[a-z]{3,}$/.test(id) ? "the " : "", named(id)];

/** @param {Stop} stop */
export const isUnderWay = (stop) => (stop.begins_in_s ?? 0) <= 0;

/** @param {Stop} stop @param {number} elapsed @returns {Words} */
function stopSentence({ element, kind, begins_in_s }, elapsed) {
  if (begins_in_s === null) return [subject(element), ` ${kind}.`];
  if (begins_in_s > elapsed) return [subject(element), ` has a planned stop in ${span(begins_in_s - elapsed)}.`];
  return [subject(element), ` ${kind} ${stopwatch(elapsed - begins_in_s)}.`];
}

/** @param {Stop} stop @param {number} elapsed */
export function backIn({ ends_in_s: { p10, p50, p90 } }, elapsed) {
  if (p10 === null || p50 === null || p90 === null) return "no end in sight";
  if (p10 === p90) return `in ${span(p50 - elapsed)}`;
  return `in about ${span(p50 - elapsed)} (${span(p10 - elapsed)} to ${span(p90 - elapsed)})`;
}

/** The next machine to stand, or else those that do. @param {Threat[]} threats @param {number} elapsed @returns {Words} */
export function threatSentence(threats, elapsed) {
  const next = threats.find((threat) => threat.in_s - elapsed >= 0.5);
  if (next)
    return [subject(next.element), ` ${next.kind} in about ${span(next.in_s - elapsed)} (${percent(next.chance)}).`];
  if (threats.length === 0) return ["No other machine is likely to stop."];
  const others = new Set(threats.map((threat) => threat.element)).size - 1;
  return [
    subject(threats[0].element),
    ` is ${threats[0].kind}`,
    others ? `, and ${others} more ${others > 1 ? "stand" : "stands"}.` : ".",
  ];
}

/** Null if the source is to feed as offered. @param {string} id @param {Advice} advice @param {number} elapsed @returns {Words | null} */
export function adviceSentence(id, { offer, plan }, elapsed) {
  const ahead = plan.slice(
    Math.max(
      plan.findLastIndex((stage) => stage.from_s <= elapsed),
      0,
    ),
  );
  /** @param {number} value */
  const verbFor = (value) =>
    Math.abs(value - offer) <= NOTICEABLE * offer ? "" : value === 0 ? "Hold" : value < offer ? "Slow" : "Raise";
  const start = ahead.findIndex((stage) => verbFor(stage.rate));
  if (start < 0) return null;
  // Stages that ask for the same kind of thing are told as one, at their mean rate.
  const [verb, from] = [verbFor(ahead[start].rate), Math.max(ahead[start].from_s, elapsed)];
  const end = ahead.findIndex((stage, i) => i > start && verbFor(stage.rate) !== verb);
  const length = end < 0 ? null : ahead[end].from_s - from;
  const released = ahead
    .slice(start, end)
    .map((stage, i) => stage.rate * (ahead[start + i + 1].from_s - Math.max(stage.from_s, from)));
  const mean = length ? released.reduce((sum, more) => sum + more) / length : ahead[start].rate;
  const opening = start > 0 ? `In ${span(from - elapsed)}, ${verb.toLowerCase()}` : verb;
  return [
    `${opening} `,
    ...object(id),
    verb === "Hold" ? "" : ` to ${rate(mean, offer)}`,
    length ? ` for ${span(length)}.` : ".",
  ];
}

/** @param {Forecast} forecast @param {number} elapsed */
export function adviceSentences(forecast, elapsed) {
  const all = Object.entries(forecast.inflow.sources).map(([id, advice]) => adviceSentence(id, advice, elapsed));
  return all.filter((words) => words !== null);
}

/** The stop that is most to be feared comes first. @param {Scene} scene @param {number} elapsed */
function ranked({ stops, threats }, elapsed) {
  const coming = threats.find((threat) => threat.in_s - elapsed >= 0.5) ?? threats[0];
  /** @param {Stop} stop */
  const weight = (stop) =>
    4 * Number(stop.kind !== "idle") + 2 * Number(stop.element === coming?.cause) + Number(isUnderWay(stop));
  return [...stops].sort((a, b) => weight(b) - weight(a) || (a.begins_in_s ?? 0) - (b.begins_in_s ?? 0));
}

/** @param {Now} now @param {Stop[]} stops @param {number} elapsed @returns {Words} */
function stopDetails({ forecast }, [stop, ...others], elapsed) {
  const grace = own(forecast.elements, stop.element)?.grace_s ?? null;
  const standing = others.filter(isUnderWay);
  const listed = standing
    .slice(0, 3)
    .flatMap((other, i) => [i ? ", " : " Also: ", named(other.element), ` ${other.kind}`]);
  return [
    stop.ends_in_s.p50 === null ? "No end is in sight." : `Back ${backIn(stop, elapsed)}.`,
    grace === null
      ? ""
      : grace - elapsed < 0.5
        ? " Output is being lost."
        : ` Output is lost after another ${span(grace - elapsed)}.`,
    ...listed,
    standing.length > 3 ? ` and ${standing.length - 3} more.` : standing.length ? "." : "",
  ];
}

/** @param {Now} now @returns {Words} */
function calmDetails({ plant, forecast }) {
  const hasSink = plant.elements.some((element) => element.kind === "sink");
  const output = hasSink ? `About ${parts(forecast.output.mean)} in the next ${span(forecast.horizon_s)}. ` : "";
  return forecast.bottleneck === null ? [output] : [output, "Bottleneck: ", named(forecast.bottleneck), "."];
}

/** @param {Now} now @param {number} elapsed @param {boolean} isLive Advice that is not live is not given. */
export function showHeadline(now, elapsed, isLive) {
  const { forecast, scene } = now;
  const stops = ranked(scene, elapsed);
  const advice = isLive ? adviceSentences(forecast, elapsed) : [];
  const sentences = stops.length
    ? [stopSentence(stops[0], elapsed), threatSentence(scene.threats, elapsed)]
    : [["Nothing is down."]];
  const more = stops.length ? stopDetails(now, stops, elapsed) : calmDetails(now);
  if (!isLive) sentences.unshift(["Last known:"]);
  if (advice.length > MAX_SOURCES)
    more.push(` There is advice for ${advice.length - MAX_SOURCES} more of the sources, under Inflow.`);
  const isBroken = stops.some((stop) => stop.kind !== "idle");
  const level = !isLive ? "unknown" : isBroken ? "bad" : stops.length ? "warn" : "ok";
  find("headline").dataset.level = level;
  fill(find("headline-icon"), { unknown: "?", bad: "✕", warn: "!", ok: "✓" }[level]);
  const spans = [...sentences, ...advice.slice(0, MAX_SOURCES)].map((words) => make("span", "", ...words));
  fill(find("headline-text"), ...spans.flatMap((node) => [node, " "]));
  fill(find("headline-more"), ...more);

  // A screen reader and the tab's title get the news, without the ticking.
  const news = !isLive
    ? "Not live"
    : stops
        .filter(isUnderWay)
        .slice(0, 3)
        .map((stop) => `${stop.element} ${stop.kind}`)
        .join(", ");
  fill(find("announcer"), news || "Nothing is down");
  document.title = [news, now.plant.name, "Tailback"].filter(Boolean).join(" · ");
}
