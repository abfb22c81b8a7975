// The arrows between elements. They run through empty cells and the gutters between cells, so they cross no text.

/**
 * A straight piece of wire in a gutter: `g3` is left of column 3, and `h3` above row 3. Segments of one `net` (from or
 * to the same element) may share a track.
 * @typedef {{ gutter: string, at: number, from: number, to: number, net: string, track: number }} WireSegment
 * @typedef {{ from: number, to: number, runs: WireSegment[] }} Wire
 */

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
export const TRACK_SPACING_PX = 6;

/** @param {string} axis @param {number} at @param {number} a @param {number} b @param {string} net @returns {WireSegment} */
const makeSegment = (axis, at, a, b, net) => ({
  gutter: axis + at,
  at,
  from: Math.min(a, b),
  to: Math.max(a, b),
  net,
  track: 0,
});

/** @param {import("./layout.js").Graph} graph @param {GridPosition[]} places */
export function routeWires({ outs }, places) {
  const taken = new Set(places.map(({ column, row }) => `${column} ${row}`));
  /** @param {number} row @param {number} a @param {number} b */
  const isClear = (row, a, b) =>
    Array.from({ length: Math.abs(a - b) }).every((_, i) => !taken.has(`${Math.min(a, b) + i} ${row}`));
  /** @param {number} from @param {number} to @returns {WireSegment[]} */
  const segmentsOf = (from, to) => {
    const [a, b] = [places[from], places[to]];
    const [exit, entry] = [a.column + Number(a.heading > 0), b.column + Number(b.heading < 0)];
    const [out, into] = [`from ${from}`, `to ${to}`];
    if (a.row === b.row && isClear(a.row, exit, entry) && from !== to) return [];
    if (exit === entry) return [makeSegment("g", exit, a.row, b.row, outs[from].length > 1 ? out : into)];
    if (a.row > b.row && isClear(a.row, exit, entry)) return [makeSegment("g", entry, a.row, b.row, into)];
    if (a.row !== b.row && isClear(b.row, exit, entry)) return [makeSegment("g", exit, a.row, b.row, out)];
    if (a.row !== b.row && isClear(a.row, exit, entry)) return [makeSegment("g", entry, a.row, b.row, into)];
    const over = b.row + Number(a.row > b.row);
    return [
      makeSegment("g", exit, a.row, over - 0.5, out),
      makeSegment("h", over, exit, entry, into),
      makeSegment("g", entry, over - 0.5, b.row, into),
    ];
  };
  /** @type {Wire[]} */
  const wires = outs.flatMap((targets, from) => targets.map((to) => ({ from, to, runs: segmentsOf(from, to) })));
  /** @type {Map<string, WireSegment[]>} */ const gutters = new Map();
  // The shortest segments get the innermost tracks, so that the turns of wires nest without crossing.
  for (const next of wires.flatMap((wire) => wire.runs).sort((a, b) => a.to - a.from - (b.to - b.from))) {
    const others = gutters.get(next.gutter) ?? [];
    const overlapping = others.filter(
      (other) => other.net !== next.net && other.from <= next.to && next.from <= other.to,
    );
    while (overlapping.some((other) => other.track === next.track)) next.track += 1;
    gutters.set(next.gutter, [...others, next]);
  }
  /** @param {string} gutter */
  const tracks = (gutter) => Math.max(0, ...(gutters.get(gutter) ?? []).map((other) => other.track + 1));
  return { wires, tracks };
}

/**
 * @param {HTMLElement} map
 * @param {ReturnType<typeof routeWires>} routes
 * @param {GridPosition[]} places
 * @param {{ node: HTMLElement, figure: HTMLElement }[]} cells
 */
export function drawWires(map, { wires, tracks }, places, cells) {
  const origin = map.getBoundingClientRect();
  const style = getComputedStyle(map);
  const gap = parseFloat(style.columnGap);
  const columns = Math.max(...places.map((place) => place.column)) + 1;
  /** @type {ById<number>} */ const middle = {};
  cells.forEach(({ node }, i) => {
    const [box, { column, row }] = [node.getBoundingClientRect(), places[i]];
    middle[`g${column}`] = box.left - origin.left - gap / 2;
    middle[`g${column + 1}`] = box.right - origin.left + gap / 2;
    middle[`h${row}`] = Math.max(box.top - origin.top, 3);
    middle[`h${row + 1}`] = box.bottom - origin.top;
  });
  /** @param {WireSegment} stretch */
  const offset = ({ gutter, at, track }) => {
    const count = tracks(gutter);
    const side = gutter[0] === "h" ? 0 : at === 0 ? -1 : Number(at === columns);
    const room = side ? parseFloat(style.paddingLeft) - gap / 2 : gutter[0] === "h" ? 10 : gap - 12;
    const step = Math.min(TRACK_SPACING_PX, room / count);
    return middle[gutter] + (side ? side * track : track - (count - 1) / 2) * step;
  };
  /** @param {number} node @param {number} side */
  const port = (node, side) => {
    const box = cells[node].figure.getBoundingClientRect();
    return [(side > 0 ? box.right : box.left) - origin.left, (box.top + box.bottom) / 2 - origin.top];
  };
  let [lines, arrows] = ["", ""];
  for (const { from, to, runs } of wires) {
    const heading = places[to].heading;
    const [[x0, y0], [x1, y1]] = [port(from, places[from].heading), port(to, -heading)];
    const turns = runs.map((stretch) => (stretch.gutter[0] === "h" ? "V" : "H") + offset(stretch));
    lines += `M${x0} ${y0}${turns.join("")}V${y1}H${x1 - 5 * heading}`;
    arrows += `M${x1} ${y1}l${-7 * heading} -4.5v9z`;
  }
  const svg = map.querySelector("svg") ?? map.appendChild(document.createElementNS(SVG_NAMESPACE, "svg"));
  svg.setAttribute("aria-hidden", "true");
  svg.replaceChildren(
    ...Object.entries({ wire: lines, arrow: arrows }).map(([name, shape]) => {
      const path = document.createElementNS(SVG_NAMESPACE, "path");
      path.setAttribute("class", name);
      path.setAttribute("d", shape);
      return path;
    }),
  );
}
