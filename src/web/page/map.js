// The map of the line, at the time that the slider shows.

import { fill, find, make, named, own } from "./dom.js";
import { parts, rate, signed, span, stopwatch, unit, whole } from "./format.js";
import { isUnderWay } from "./headline.js";
import { graphOf, layOut } from "./layout.js";
import { drawBelt, drawSurface } from "./pictures.js";
import { TRACK_PX, drawWires, route } from "./wires.js";

/** With more elements than this, they are drawn smaller. */
const DENSE = 40;
/** The width of a column, by the widest kind in it. */
const SHARES = { source: 1, sink: 1, machine: 1, buffer: 1, conveyor: 1.4, surface: 2.2 };

const map = find("map");

/** @param {PlantElement} element @param {(id: string) => void} pick @param {((id: string) => void) | null} breakDown */
function makeCell(element, pick, breakDown) {
  const figure = make(element.kind === "conveyor" || element.surface ? "canvas" : "div", "figure");
  const [name, caption] = [make("button", "name", named(element.id)), make("div", "caption")];
  const under = make("div", "under", caption);
  const node = make("div", `element ${element.kind}`, name, figure, under);
  node.dataset.id = element.id;
  node.addEventListener("click", () => pick(element.id));
  if (breakDown && element.kind === "machine") {
    const button = under.appendChild(make("button", "break", "Break"));
    button.ariaLabel = `Break ${element.id}`;
    button.addEventListener("click", (event) => {
      event.stopPropagation();
      breakDown(element.id);
    });
  }
  return { element, node, name, figure, caption, /** What its canvas shows. */ drawn: /** @type {unknown[]} */ ([]) };
}

/** @param {PlantElement} element @param {Still} still */
function storeLines({ kind, capacity, length_m }, { parts: level = 0, tailback }) {
  const count = kind === "buffer" ? "" : `${whole(level)} of ${whole(capacity ?? 0)}`;
  return [tailback ? (length_m ? `tailback ${unit(tailback * length_m, "m")}` : "tailback") : "", count];
}

/** What only the present has: how long a stop has lasted, and what is coming. @param {Now} now @param {string} id @param {number} elapsed */
function countdowns({ scene, forecast }, id, elapsed) {
  const stop = scene.stops.find((other) => other.element === id);
  const threat = scene.threats.find((other) => other.element === id && other.in_s - elapsed >= 0.5);
  const { full_in_s, cause } = own(forecast.elements, id) ?? {};
  const [ends, full] = [stop?.ends_in_s.p50 ?? null, (cause && full_in_s?.p50) || 0];
  const isStanding = stop && isUnderWay(stop);
  const lines = [
    threat ? `${threat.kind} in ${span(threat.in_s - elapsed)}` : "",
    isStanding && ends !== null ? `back in ${stop.ends_in_s.p10 === ends ? "" : "~"}${span(ends - elapsed)}` : "",
    stop && !isStanding ? `stops in ${span((stop.begins_in_s ?? 0) - elapsed)}` : "",
    forecast.stale_feeds.includes(id) ? "? no data" : "",
    full - elapsed >= 0.5 ? `full in ${span(full - elapsed)}` : "",
  ];
  const lasted = isStanding && stop.begins_in_s !== null ? stopwatch(elapsed - stop.begins_in_s) : "";
  return { lines, lasted, isThreatened: Boolean(threat), isJammed: stop?.kind === "jammed" };
}

/** @param {Now} now @param {PlantElement} element @param {Still} still @param {string} state @param {boolean} isNow */
function boxText({ forecast }, { id, kind, capacity }, { parts: level }, state, isNow) {
  if (kind === "buffer")
    return level === undefined ? "?" : capacity === null ? parts(level) : `${whole(level)} of ${whole(capacity)}`;
  if (kind === "machine" || ["down", "idle"].includes(state)) return state ? signed(state) : "?";
  return kind === "sink" ? "out" : isNow ? rate(own(forecast.elements, id)?.offer ?? 0) : "in";
}

export class LineMap {
  /** @param {Plant} plant @param {(id: string) => void} pick @param {((id: string) => void) | null} breakDown */
  constructor(plant, pick, breakDown) {
    this.elements = plant.elements;
    this.graph = graphOf(plant.elements);
    this.cells = plant.elements.map((element) => makeCell(element, pick, breakDown));
    /** @type {Place[]} */ this.places = [];
    this.routes = route({ ...this.graph, outs: [] }, []);
    /** The width that it is laid out for, and the size that its wires are drawn for. */
    this.fitted = { width: -1, size: "" };
    map.replaceChildren(...this.cells.map((cell) => cell.node));
    map.classList.toggle("dense", plant.elements.length > DENSE);
  }

  /** Takes as many columns as fit. @param {number} width */
  arrange(width) {
    const [least, gap] = this.elements.length > DENSE ? [70, 22] : [92, 26];
    for (let most = Math.max(Math.floor(width / (least + gap)), 2); ; most--) {
      this.places = layOut(this.elements, this.graph, most);
      this.routes = route(this.graph, this.places);
      /** @type {number[]} */ const shares = [];
      this.places.forEach(
        ({ column }, i) => (shares[column] = Math.max(shares[column] ?? 0, SHARES[this.elements[i].kind])),
      );
      const margin = Math.min(
        gap / 2 + TRACK_PX * Math.max(this.routes.tracks("g0"), this.routes.tracks(`g${shares.length}`)),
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
   * @param {Now} now
   * @param {((id: string) => Still) | null} stillOf For any time but the present.
   * @param {number} elapsed
   * @param {string} chosen
   */
  show(now, stillOf, elapsed, chosen) {
    const width = find("frame").clientWidth;
    if (width !== this.fitted.width) this.arrange(width);
    const stills = this.cells.map(({ element, node, name, figure, caption }) => {
      const still = stillOf?.(element.id) ?? own(now.scene.elements, element.id) ?? {};
      const coming = stillOf ? null : countdowns(now, element.id, elapsed);
      const state = coming?.isJammed ? "jammed" : (still.state ?? "");
      const lines = [...(coming?.lines ?? [])];
      if (still.parts !== undefined) {
        const [tailback, count] = storeLines(element, still);
        lines.unshift(tailback);
        if (lines.filter(Boolean).length < 2) lines.push(count);
      }
      if (!(figure instanceof HTMLCanvasElement)) {
        fill(figure, [boxText(now, element, still, state, !stillOf), coming?.lasted].filter(Boolean).join("\n"));
        figure.style.setProperty("--fill", `${(100 * (still.parts ?? 0)) / (element.capacity || Infinity)}%`);
      } else if (state && state !== "running") {
        lines.unshift(`${signed(state)} ${coming?.lasted ?? ""}`);
      }
      if (coming && element.id === now.forecast.bottleneck) lines.push("bottleneck");
      fill(caption, lines.filter(Boolean).join("\n"));
      node.dataset.state = state;
      node.toggleAttribute("data-tailback", Boolean(still.tailback));
      node.toggleAttribute("data-threat", Boolean(coming?.isThreatened));
      name.ariaPressed = String(element.id === chosen);
      return still;
    });
    this.cells.forEach((cell, i) => {
      const { element, figure } = cell;
      const shows = [stills[i], width, devicePixelRatio, document.documentElement.dataset.theme];
      if (!(figure instanceof HTMLCanvasElement) || shows.every((part, place) => part === cell.drawn[place])) return;
      cell.drawn = shows;
      const particles = stillOf ? undefined : own(now.scene.particles, element.id);
      const heading = this.places[i].heading;
      if (element.surface && particles) drawSurface(figure, element.surface, particles, heading);
      else drawBelt(figure, element, stills[i], heading);
    });
    const size = `${width} ${getComputedStyle(map).gridTemplateRows}`;
    if (size !== this.fitted.size) drawWires(map, this.routes, this.places, this.cells);
    this.fitted = { width, size };
  }
}
