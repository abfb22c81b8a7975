// The map of the line, at the time that the slider shows.

import { setContent, getElement, createElement, isolatedText, lookUp } from "./dom.js";
import {
  formatParts,
  formatRate,
  withStateSymbol,
  formatDuration,
  formatStopwatch,
  withUnit,
  formatWhole,
} from "./format.js";
import { isUnderWay } from "./headline.js";
import { graphOf, layOut } from "./layout.js";
import { drawBelt, drawSurface } from "./canvas.js";
import { TRACK_SPACING_PX, drawWires, routeWires } from "./wires.js";

/** A plant with more elements than this is drawn smaller. */
const COMPACT_FROM_ELEMENTS = 40;
/** The relative width that each kind of element needs. A map column takes that of its widest element. */
const COLUMN_WEIGHTS = { source: 1, sink: 1, machine: 1, buffer: 1, conveyor: 1.4, surface: 2.2 };

const map = getElement("map");

/** @param {PlantElement} element @param {(id: string) => void} onSelect @param {((id: string) => void) | null} onBreak */
function makeCell(element, onSelect, onBreak) {
  const figure = createElement(element.kind === "conveyor" || element.surface ? "canvas" : "div", "figure");
  const [name, caption] = [createElement("button", "name", isolatedText(element.id)), createElement("div", "caption")];
  const under = createElement("div", "under", caption);
  const node = createElement("div", `element ${element.kind}`, name, figure, under);
  node.dataset.id = element.id;
  node.addEventListener("click", () => onSelect(element.id));
  if (onBreak && element.kind === "machine") {
    const button = under.appendChild(createElement("button", "break", "Break"));
    button.ariaLabel = `Break ${element.id}`;
    button.addEventListener("click", (event) => {
      event.stopPropagation();
      onBreak(element.id);
    });
  }
  return {
    element,
    node,
    name,
    figure,
    caption,
    /** What was last drawn on the canvas, to skip needless redraws. */ drawn: /** @type {unknown[]} */ ([]),
  };
}

/** @param {PlantElement} element @param {ElementSample} still */
function levelCaptionLines({ kind, capacity, length_m }, { parts: level = 0, tailback }) {
  const count = kind === "buffer" ? "" : `${formatWhole(level)} of ${formatWhole(capacity ?? 0)}`;
  return [tailback ? (length_m ? `tailback ${withUnit(tailback * length_m, "m")}` : "tailback") : "", count];
}

/** What sets a machine apart from one that takes a part and gives a part. @param {PlantElement} element */
function structureCaption({ needs, gives, parallel, batch }) {
  return [
    needs && `joins ${Object.values(needs).join(" + ")}`,
    gives && `gives ${Object.values(gives).join(" + ")}`,
    parallel && `${parallel} stations`,
    batch && `batch of ${formatWhole(batch)}`,
  ]
    .filter(Boolean)
    .join(", ");
}

/**
 * An element's live captions: how long its stop has lasted, and countdowns to what is coming.
 * @param {LiveState} now @param {string} id @param {number} elapsed
 */
function countdowns({ scene, forecast }, id, elapsed) {
  const stop = scene.stops.find((other) => other.element === id);
  const threat = scene.threats.find((other) => other.element === id && other.in_s - elapsed >= 0.5);
  const { full_in_s, cause, missing_input } = lookUp(forecast.elements, id) ?? {};
  const [ends, full] = [stop?.ends_in_s.p50 ?? null, (cause && full_in_s?.p50) || 0];
  const isStopped = stop && isUnderWay(stop);
  const lines = [
    stop?.unreported ? "not reported" : "",
    missing_input ? `waits for ${missing_input}` : "",
    threat ? `${threat.kind} in ${formatDuration(threat.in_s - elapsed)}` : "",
    isStopped && ends !== null
      ? `back in ${stop.ends_in_s.p10 === ends ? "" : "~"}${formatDuration(ends - elapsed)}`
      : "",
    stop && !isStopped ? `stops in ${formatDuration((stop.begins_in_s ?? 0) - elapsed)}` : "",
    forecast.stale_feeds.includes(id) ? "? no data" : "",
    full - elapsed >= 0.5 ? `full in ${formatDuration(full - elapsed)}` : "",
  ];
  const lasted = isStopped && stop.begins_in_s !== null ? formatStopwatch(elapsed - stop.begins_in_s) : "";
  // A jam or an unreported stop shows in place of the state that the element itself gives.
  const inferredState = stop && (stop.unreported || stop.kind === "jammed") ? stop.kind : null;
  return { lines, lasted, isThreatened: Boolean(threat), inferredState };
}

/** @param {LiveState} now @param {PlantElement} element @param {ElementSample} still @param {string} state @param {boolean} isNow */
function boxText({ forecast }, { id, kind, capacity }, { parts: level }, state, isNow) {
  if (kind === "buffer")
    return level === undefined
      ? "?"
      : capacity === null
        ? formatParts(level)
        : `${formatWhole(level)} of ${formatWhole(capacity)}`;
  if (kind === "machine" || ["down", "idle"].includes(state)) return state ? withStateSymbol(state) : "?";
  return kind === "sink" ? "out" : isNow ? formatRate(lookUp(forecast.elements, id)?.offer ?? 0) : "in";
}

export class LineMap {
  /** @param {Plant} plant @param {(id: string) => void} onSelect @param {((id: string) => void) | null} onBreak */
  constructor(plant, onSelect, onBreak) {
    this.elements = plant.elements;
    this.graph = graphOf(plant.elements);
    this.cells = plant.elements.map((element) => makeCell(element, onSelect, onBreak));
    /** @type {GridPosition[]} */ this.places = [];
    this.routes = routeWires({ ...this.graph, outs: [] }, []);
    /** The width for which the map was last laid out, and the size for which its wires were last drawn. */
    this.fitted = { width: -1, size: "" };
    map.replaceChildren(...this.cells.map((cell) => cell.node));
    map.classList.toggle("dense", plant.elements.length > COMPACT_FROM_ELEMENTS);
  }

  /** Lays the map out in as many columns as fit into `width` pixels. @param {number} width */
  arrange(width) {
    const [least, gap] = this.elements.length > COMPACT_FROM_ELEMENTS ? [70, 22] : [92, 26];
    for (let most = Math.max(Math.floor(width / (least + gap)), 2); ; most--) {
      this.places = layOut(this.elements, this.graph, most);
      this.routes = routeWires(this.graph, this.places);
      /** @type {number[]} */ const shares = [];
      this.places.forEach(
        ({ column }, i) => (shares[column] = Math.max(shares[column] ?? 0, COLUMN_WEIGHTS[this.elements[i].kind])),
      );
      const margin = Math.min(
        gap / 2 + TRACK_SPACING_PX * Math.max(this.routes.tracks("g0"), this.routes.tracks(`g${shares.length}`)),
        80,
      );
      const needed = shares.reduce((sum, share) => sum + least * Math.sqrt(share) + gap, 2 * margin - gap);
      if (needed > width && most > 2) continue;
      map.style.paddingInline = `${margin}px`;
      map.style.gridTemplateColumns = Array.from(
        shares,
        (share = 1) => `minmax(${least * Math.sqrt(share)}px, ${share}fr)`,
      ).join(" ");
      break;
    }
    this.cells.forEach(
      ({ node }, i) => (node.style.gridArea = `${3 * this.places[i].row + 1} / ${this.places[i].column + 1} / span 3`),
    );
  }

  /**
   * @param {LiveState} now
   * @param {((id: string) => ElementSample) | null} sampleOf Each element's sample at the slider's time; null for now.
   * @param {number} elapsed
   * @param {string} chosen
   */
  show(now, sampleOf, elapsed, chosen) {
    const width = getElement("frame").clientWidth;
    if (width !== this.fitted.width) this.arrange(width);
    const samples = this.cells.map(({ element, node, name, figure, caption }) => {
      const still = sampleOf?.(element.id) ?? lookUp(now.scene.elements, element.id) ?? {};
      const coming = sampleOf ? null : countdowns(now, element.id, elapsed);
      const state = coming?.inferredState ?? still.state ?? "";
      const lines = [...(coming?.lines ?? [])];
      if (still.parts !== undefined) {
        const [tailback, count] = levelCaptionLines(element, still);
        lines.unshift(tailback);
        if (lines.filter(Boolean).length < 2) lines.push(count);
      }
      if (!(figure instanceof HTMLCanvasElement)) {
        setContent(figure, [boxText(now, element, still, state, !sampleOf), coming?.lasted].filter(Boolean).join("\n"));
        figure.style.setProperty("--fill", `${(100 * (still.parts ?? 0)) / (element.capacity || Infinity)}%`);
      } else if (state && state !== "running") {
        lines.unshift(`${withStateSymbol(state)} ${coming?.lasted ?? ""}`);
      }
      if (coming && element.id === now.forecast.bottleneck) lines.push("bottleneck");
      if (lines.filter(Boolean).length < 2) lines.push(structureCaption(element));
      setContent(caption, lines.filter(Boolean).join("\n"));
      node.dataset.state = state;
      node.toggleAttribute("data-tailback", Boolean(still.tailback));
      node.toggleAttribute("data-threat", Boolean(coming?.isThreatened));
      name.ariaPressed = String(element.id === chosen);
      return still;
    });
    this.cells.forEach((cell, i) => {
      const { element, figure } = cell;
      const shows = [samples[i], width, devicePixelRatio, document.documentElement.dataset.theme];
      if (!(figure instanceof HTMLCanvasElement) || shows.every((part, place) => part === cell.drawn[place])) return;
      cell.drawn = shows;
      const particles = sampleOf ? undefined : lookUp(now.scene.particles, element.id);
      const heading = this.places[i].heading;
      if (element.surface && particles) drawSurface(figure, element.surface, particles, heading);
      else drawBelt(figure, element, samples[i], heading);
    });
    const size = `${width} ${getComputedStyle(map).gridTemplateRows}`;
    if (size !== this.fitted.size) drawWires(map, this.routes, this.places, this.cells);
    this.fitted = { width, size };
  }
}
