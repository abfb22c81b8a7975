// The detail panel of the selected element: its figures, its level from the past into the forecast band, and its density over place and time.

import { Chart, axisTicks } from "./charts.js";
import { setContent, getElement, createElement, isolatedText, lookUp } from "./dom.js";
import {
  formatTimeAndChance,
  formatOutputBand,
  formatPercent,
  formatRate,
  withStateSymbol,
  formatDuration,
  withUnit,
  formatWhole,
} from "./format.js";
import { formatRestartTime, isUnderWay } from "./headline.js";
import { themeColour, densityOf, drawSurface, fillTailback } from "./canvas.js";
import { PAST_SHARE_OF_HORIZON, maxSampleGap, state } from "./state.js";

const STATES = ["running", "starved", "blocked", "idle", "down"];
const STATE_COLOURS = ["ok", "parts", "tailback", "wire", "bad"];

/**
 * An element's sample, with its time in seconds from now.
 * @typedef {{ time: number, still: ElementSample }} TimedSample
 */

/** The parts that a cycle takes from or gives to each neighbour, in words. @param {ById<number>} parts @param {string} preposition */
const formatPartsPerCycle = (parts, preposition) =>
  Object.entries(parts)
    .map(([id, count]) => `${formatWhole(count)} ${preposition} ${id}`)
    .join(", ");

/** @param {LiveState} now @param {PlantElement} element @param {number} elapsed */
export function showFacts({ forecast, scene }, element, elapsed) {
  const elementForecast = lookUp(forecast.elements, element.id) ?? {};
  const stop = scene.stops.find((other) => other.element === element.id && isUnderWay(other));
  const { parts_min = 0, parts_max = null, grace_s = null, p_stopped = 0 } = elementForecast;
  const levelRange =
    parts_max === null
      ? `${formatWhole(parts_min)} or more`
      : parts_max - parts_min > 2 && `${formatWhole(parts_min)} to ${formatWhole(parts_max)}`;
  const capacity = lookUp(forecast.learned, element.id)?.capacity ?? element.capacity;
  const facts = {
    State: elementForecast.state && withStateSymbol(stop?.kind ?? elementForecast.state),
    "Unreported stop": elementForecast.state !== "down" && p_stopped >= 0.2 && `${formatPercent(p_stopped)} likely`,
    "Waits for": elementForecast.missing_input && isolatedText(elementForecast.missing_input),
    Back: stop && formatRestartTime(stop, elapsed),
    "Output is lost":
      grace_s !== null && (grace_s - elapsed < 0.5 ? "now" : `after another ${formatDuration(grace_s - elapsed)}`),
    Parts:
      elementForecast.full_in_s &&
      formatWhole(elementForecast.parts ?? 0) + (capacity === null ? "" : ` of ${formatWhole(capacity)}`),
    "Could be": elementForecast.full_in_s && levelRange,
    Tailback:
      elementForecast.full_in_s &&
      (!elementForecast.cause
        ? "none"
        : elementForecast.tailback_m
          ? withUnit(elementForecast.tailback_m, "m")
          : "yes"),
    "Held by": elementForecast.cause && isolatedText(elementForecast.cause),
    Full: elementForecast.full_in_s && formatTimeAndChance(elementForecast.p_full, elementForecast.full_in_s, elapsed),
    Blocked:
      elementForecast.blocked_in_s &&
      formatTimeAndChance(elementForecast.p_blocked, elementForecast.blocked_in_s, elapsed),
    Starved:
      elementForecast.starved_in_s &&
      formatTimeAndChance(elementForecast.p_starved, elementForecast.starved_in_s, elapsed),
    Offer: elementForecast.offer !== undefined && formatRate(elementForecast.offer),
    "A cycle takes": element.needs && formatPartsPerCycle(element.needs, "from"),
    "A cycle gives": element.gives && formatPartsPerCycle(element.gives, "to"),
    Stations: element.parallel && formatWhole(element.parallel),
    Batch: element.batch && formatWhole(element.batch),
    "Speed set by": element.speed_set_by?.join(", "),
    "Repaired by": element.crew && isolatedText(element.crew),
    [`${element.needs || element.gives ? "Cycles" : "Parts"} in the next ${formatDuration(forecast.horizon_s)}`]:
      elementForecast.output && formatOutputBand(elementForecast.output),
  };
  const rows = Object.entries(facts).flatMap(([name, value]) =>
    value ? [createElement("div", "", createElement("dt", "", name), createElement("dd", "", value))] : [],
  );
  setContent(getElement("facts"), ...rows);
}

/** @param {TimeSeries | null} timeSeries @param {LiveState} now @param {string} id @returns {TimedSample[]} */
function samplesOf(timeSeries, now, id) {
  const stills = timeSeries?.elements.get(id) ?? [];
  return stills.map((still, i) => ({ time: (timeSeries?.times[i] ?? 0) - now.time, still }));
}

/**
 * An element's history up to now, split into segments at the gaps in the data.
 * @param {LiveState} now @param {string} id
 */
function historySegments(now, id) {
  const present = { time: 0, still: lookUp(now.scene.elements, id) ?? {} };
  /** @type {TimedSample[][]} */ const segments = [];
  let last = -Infinity;
  for (const sample of [...samplesOf(state.past, now, id).filter(({ time }) => time < 0), present]) {
    if (Object.keys(sample.still).length === 0) continue;
    if (sample.time - last > maxSampleGap(now.plant)) segments.push([]);
    segments[segments.length - 1].push(sample);
    last = sample.time;
  }
  return segments;
}

/** @param {LiveState} now @param {PlantElement} element @param {TimedSample[][]} past @param {number} cursor */
function drawLevel(now, { id, capacity }, past, cursor) {
  const isStore = lookUp(now.scene.elements, id)?.parts !== undefined;
  const [real, whatIf] = [state.future, state.whatIf].map((timeSeries) =>
    (timeSeries?.bands.get(id) ?? []).map((band, i) => [(timeSeries?.times[i] ?? 0) - now.time, ...band]),
  );
  const levels = isStore ? past.map((segment) => segment.map(({ time, still }) => [time, still.parts ?? 0])) : [];
  const limit = isStore ? capacity : null;
  const highest = Math.max(
    limit ?? 0,
    1,
    ...[...real, ...whatIf].map((band) => band[3]),
    ...levels.flat().map((point) => point[1]),
  );
  const horizon = now.plant.horizon_s;
  const chart = new Chart(
    getElement("level", HTMLCanvasElement),
    -PAST_SHARE_OF_HORIZON * horizon,
    horizon,
    1.04 * highest,
  );
  if (limit)
    chart.line(
      [
        [-horizon, limit],
        [horizon, limit],
      ],
      "tailback",
      [2, 3],
      1.5,
    );
  for (const [bands, name, dashes] of /** @type {[number[][], string, number[]][]} */ ([
    [real, "parts", []],
    [whatIf, "what-if", [7, 4]],
  ])) {
    const [low, median, high] = [1, 2, 3].map((place) => bands.map((band) => [band[0], band[place]]));
    chart.area([...low, ...high.reverse()], name, 0.2);
    chart.line(median, name, dashes);
  }
  levels.forEach((points) => chart.line(points, "ink"));
  chart.axes(axisTicks(1.04 * highest), cursor);
  const what = isStore ? "Parts on it: so far, then" : "Parts out from now on:";
  const keys = `${limit ? " Dotted: full." : ""}${whatIf.length ? " Dashed: the what-if." : ""}`;
  setContent(getElement("level-caption"), `${what} the median and the band that holds 8 in 10 futures.${keys}`);
}

/** @param {LiveState} now @param {PlantElement} element @param {TimedSample[][]} segments @param {number} cursor */
function drawSpaceTimeDiagram(now, element, segments, cursor) {
  const [horizon, length] = [now.plant.horizon_s, element.length_m ?? 1];
  const chart = new Chart(getElement("space", HTMLCanvasElement), -PAST_SHARE_OF_HORIZON * horizon, horizon, length);
  for (const segment of segments.filter((other) => other.length > 1)) {
    const [first, last] = [segment[0].time, segment[segment.length - 1].time];
    chart.area(
      [
        [first, 0],
        [last, 0],
        [last, length],
        [first, length],
      ],
      "belt",
      1,
    );
    chart.pen.fillStyle = themeColour("parts");
    segment.slice(0, -1).forEach(({ time, still }, i) => {
      densityOf(element, still).forEach((share, cell, { length: cells }) => {
        chart.pen.globalAlpha = share;
        chart.box([time, (cell / cells) * length], [segment[i + 1].time, ((cell + 1) / cells) * length]);
      });
    });
    chart.pen.globalAlpha = 1;
    chart.tracePath([
      [first, length],
      ...segment.map(({ time, still }) => [time, length * (1 - (still.tailback ?? 0))]),
      [last, length],
    ]);
    fillTailback(chart.pen);
  }
  chart.axes(
    [
      [0, "entry"],
      [length, element.length_m ? withUnit(length, "m") : "exit"],
    ],
    cursor,
  );
}

/** @param {LiveState} now @param {TimedSample[][]} segments @param {number} cursor */
function drawStates(now, segments, cursor) {
  const horizon = now.plant.horizon_s;
  const chart = new Chart(
    getElement("space", HTMLCanvasElement),
    -PAST_SHARE_OF_HORIZON * horizon,
    horizon,
    STATES.length,
  );
  for (const segment of segments) {
    segment.slice(0, -1).forEach(({ time, still }, i) => {
      const row = STATES.indexOf(still.state ?? "");
      chart.pen.fillStyle = row < 0 ? "transparent" : themeColour(STATE_COLOURS[row]);
      chart.box([time, row + 0.15], [segment[i + 1].time, row + 0.85]);
    });
  }
  chart.axes(
    STATES.map((name, row) => [row + 0.5, name]),
    cursor,
  );
}

/** @param {LiveState} now @param {PlantElement} element @param {number} cursor @param {boolean} isWhatIf */
export function drawDetail(now, element, cursor, isWhatIf) {
  const past = historySegments(now, element.id);
  const present = past.at(-1)?.slice(-1) ?? [];
  const ahead = samplesOf(isWhatIf ? state.whatIf : state.future, now, element.id).filter(({ time }) => time > 0);
  const segments = [...past, [...present, ...ahead]];
  const particles = lookUp(now.scene.particles, element.id);
  const isBelt = element.kind === "conveyor" || element.kind === "surface";
  getElement("surface-figure").hidden = !particles;
  getElement("space-figure").hidden = element.kind === "buffer" || element.kind === "sink";
  if (element.surface && particles) {
    drawSurface(getElement("surface", HTMLCanvasElement), element.surface, particles, 1);
  }
  drawLevel(now, element, past, cursor);
  const what = isBelt ? "Where its parts are: the stronger the colour, the denser. Hatched: tailback." : "Its state.";
  setContent(getElement("space-caption"), `${what} Ahead: ${isWhatIf ? "the what-if, " : ""}if nothing else breaks.`);
  if (isBelt) drawSpaceTimeDiagram(now, element, segments, cursor);
  else drawStates(now, segments, cursor);
}
