// One element: its figures, its level from the past into the forecast band, and its density over place and time.

import { Chart, ticks } from "./charts.js";
import { fill, find, make, named, own } from "./dom.js";
import { likelihood, range, rate, signed, span, unit, whole } from "./format.js";
import { backIn, isUnderWay } from "./headline.js";
import { colour, densityOf, drawSurface, fillTailback } from "./pictures.js";
import { PAST, longestStep, state } from "./state.js";

const STATES = ["running", "starved", "blocked", "idle", "down"];
const STATE_COLOURS = ["ok", "parts", "tailback", "wire", "bad"];

/** Seconds from now, and the element then. @typedef {{ time: number, still: Still }} Sample */

/** @param {Now} now @param {PlantElement} element @param {number} elapsed */
export function showFacts({ forecast, scene }, element, elapsed) {
  const it = own(forecast.elements, element.id) ?? {};
  const stop = scene.stops.find((other) => other.element === element.id && isUnderWay(other));
  const { parts_min = 0, parts_max = null, grace_s = null } = it;
  const doubt =
    parts_max === null
      ? `${whole(parts_min)} or more`
      : parts_max - parts_min > 2 && `${whole(parts_min)} to ${whole(parts_max)}`;
  const facts = {
    State: it.state && signed(stop?.kind ?? it.state),
    Back: stop && backIn(stop, elapsed),
    "Output is lost":
      grace_s !== null && (grace_s - elapsed < 0.5 ? "now" : `after another ${span(grace_s - elapsed)}`),
    Parts: it.full_in_s && whole(it.parts ?? 0) + (element.capacity === null ? "" : ` of ${whole(element.capacity)}`),
    "Could be": it.full_in_s && doubt,
    Tailback: it.full_in_s && (!it.cause ? "none" : it.tailback_m ? unit(it.tailback_m, "m") : "yes"),
    "Held by": it.cause && named(it.cause),
    Full: it.full_in_s && likelihood(it.p_full, it.full_in_s, elapsed),
    Blocked: it.blocked_in_s && likelihood(it.p_blocked, it.blocked_in_s, elapsed),
    Starved: it.starved_in_s && likelihood(it.p_starved, it.starved_in_s, elapsed),
    Offer: it.offer !== undefined && rate(it.offer),
    [`Parts in the next ${span(forecast.horizon_s)}`]: it.output && range(it.output),
  };
  const rows = Object.entries(facts).flatMap(([name, value]) =>
    value ? [make("div", "", make("dt", "", name), make("dd", "", value))] : [],
  );
  fill(find("facts"), ...rows);
}

/** @param {Course | null} course @param {Now} now @param {string} id @returns {Sample[]} */
function samples(course, now, id) {
  const stills = course?.elements.get(id) ?? [];
  return stills.map((still, i) => ({ time: (course?.times[i] ?? 0) - now.time, still }));
}

/** The past up to now, cut where nothing is known. @param {Now} now @param {string} id */
function pastPieces(now, id) {
  const present = { time: 0, still: own(now.scene.elements, id) ?? {} };
  /** @type {Sample[][]} */ const pieces = [];
  let last = -Infinity;
  for (const sample of [...samples(state.past, now, id).filter(({ time }) => time < 0), present]) {
    if (Object.keys(sample.still).length === 0) continue;
    if (sample.time - last > longestStep(now.plant)) pieces.push([]);
    pieces[pieces.length - 1].push(sample);
    last = sample.time;
  }
  return pieces;
}

/** @param {Now} now @param {PlantElement} element @param {Sample[][]} past @param {number} cursor */
function drawLevel(now, { id, capacity }, past, cursor) {
  const isStore = own(now.scene.elements, id)?.parts !== undefined;
  const [real, supposed] = [state.future, state.whatIf].map((course) =>
    (course?.bands.get(id) ?? []).map((band, i) => [(course?.times[i] ?? 0) - now.time, ...band]),
  );
  const levels = isStore ? past.map((piece) => piece.map(({ time, still }) => [time, still.parts ?? 0])) : [];
  const limit = isStore ? capacity : null;
  const highest = Math.max(
    limit ?? 0,
    1,
    ...[...real, ...supposed].map((band) => band[3]),
    ...levels.flat().map((point) => point[1]),
  );
  const horizon = now.plant.horizon_s;
  const chart = new Chart(find("level", HTMLCanvasElement), -PAST * horizon, horizon, 1.04 * highest);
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
    [supposed, "what-if", [7, 4]],
  ])) {
    const [low, median, high] = [1, 2, 3].map((place) => bands.map((band) => [band[0], band[place]]));
    chart.area([...low, ...high.reverse()], name, 0.2);
    chart.line(median, name, dashes);
  }
  levels.forEach((points) => chart.line(points, "ink"));
  chart.axes(ticks(1.04 * highest), cursor);
  const what = isStore ? "Parts on it: so far, then" : "Parts out from now on:";
  const keys = `${limit ? " Dotted: full." : ""}${supposed.length ? " Dashed: the what-if." : ""}`;
  fill(find("level-caption"), `${what} the median and the band that holds 8 in 10 futures.${keys}`);
}

/** @param {Now} now @param {PlantElement} element @param {Sample[][]} pieces @param {number} cursor */
function drawSpaceTime(now, element, pieces, cursor) {
  const [horizon, length] = [now.plant.horizon_s, element.length_m ?? 1];
  const chart = new Chart(find("space", HTMLCanvasElement), -PAST * horizon, horizon, length);
  for (const piece of pieces.filter((other) => other.length > 1)) {
    const [first, last] = [piece[0].time, piece[piece.length - 1].time];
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
    chart.pen.fillStyle = colour("parts");
    piece.slice(0, -1).forEach(({ time, still }, i) => {
      densityOf(element, still).forEach((share, cell, { length: cells }) => {
        chart.pen.globalAlpha = share;
        chart.box([time, (cell / cells) * length], [piece[i + 1].time, ((cell + 1) / cells) * length]);
      });
    });
    chart.pen.globalAlpha = 1;
    chart.outline([
      [first, length],
      ...piece.map(({ time, still }) => [time, length * (1 - (still.tailback ?? 0))]),
      [last, length],
    ]);
    fillTailback(chart.pen);
  }
  chart.axes(
    [
      [0, "entry"],
      [length, element.length_m ? unit(length, "m") : "exit"],
    ],
    cursor,
  );
}

/** @param {Now} now @param {Sample[][]} pieces @param {number} cursor */
function drawStates(now, pieces, cursor) {
  const horizon = now.plant.horizon_s;
  const chart = new Chart(find("space", HTMLCanvasElement), -PAST * horizon, horizon, STATES.length);
  for (const piece of pieces) {
    piece.slice(0, -1).forEach(({ time, still }, i) => {
      const row = STATES.indexOf(still.state ?? "");
      chart.pen.fillStyle = row < 0 ? "transparent" : colour(STATE_COLOURS[row]);
      chart.box([time, row + 0.15], [piece[i + 1].time, row + 0.85]);
    });
  }
  chart.axes(
    STATES.map((name, row) => [row + 0.5, name]),
    cursor,
  );
}

/** @param {Now} now @param {PlantElement} element @param {number} cursor @param {boolean} isSupposed */
export function drawDetail(now, element, cursor, isSupposed) {
  const past = pastPieces(now, element.id);
  const present = past.at(-1)?.slice(-1) ?? [];
  const ahead = samples(isSupposed ? state.whatIf : state.future, now, element.id).filter(({ time }) => time > 0);
  const pieces = [...past, [...present, ...ahead]];
  const particles = own(now.scene.particles, element.id);
  const isBelt = element.kind === "conveyor" || element.kind === "surface";
  find("surface-figure").hidden = !particles;
  find("space-figure").hidden = element.kind === "buffer" || element.kind === "sink";
  if (element.surface && particles) {
    drawSurface(find("surface", HTMLCanvasElement), element.surface, particles, 1);
  }
  drawLevel(now, element, past, cursor);
  const what = isBelt ? "Where its parts are: the stronger the colour, the denser. Hatched: tailback." : "Its state.";
  fill(find("space-caption"), `${what} Ahead: ${isSupposed ? "the what-if, " : ""}if nothing else breaks.`);
  if (isBelt) drawSpaceTime(now, element, pieces, cursor);
  else drawStates(now, pieces, cursor);
}
