// Belts and surfaces, drawn on a canvas.

const BELT_CELLS = 24;
/** Above this density, in percent of the closest packing, a surface is drawn as a tailback. */
const PACKED_PERCENT = 75;

/** One of the style sheet's colours. @param {string} name */
export const themeColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

/** Clears a canvas, and sets it up to be drawn on in CSS pixels. @param {HTMLCanvasElement} canvas */
export function prepareCanvas(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  [canvas.width, canvas.height] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  pen.scale(devicePixelRatio, devicePixelRatio);
  return { pen, width, height };
}

/** @param {CanvasRenderingContext2D} pen @param {number[][]} points */
export function tracePolyline(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
}

/**
 * Fills the pen's path as a tailback: hatched, so that it does not differ by colour alone.
 * @param {CanvasRenderingContext2D} pen
 */
export function fillTailback(pen) {
  const [width, height] = [pen.canvas.clientWidth, pen.canvas.clientHeight];
  pen.save();
  pen.fillStyle = themeColour("tailback");
  pen.fill();
  pen.clip();
  pen.beginPath();
  for (let x = -height; x < width; x += 7) {
    pen.moveTo(x, height);
    pen.lineTo(x + height, 0);
  }
  [pen.strokeStyle, pen.lineWidth] = [themeColour("panel"), 1.3];
  pen.stroke();
  pen.restore();
}

/**
 * The density of each cell of a belt, from 0 to 1. A stored forecast has none, so its moving parts are spread evenly.
 * @param {PlantElement} element @param {ElementSample} still
 */
export function densityOf({ capacity }, { density, parts = 0, tailback = 0 }) {
  const moving = Math.max(parts / (capacity ?? Infinity) - tailback, 0) / Math.max(1 - tailback, 1e-6);
  return density?.map((percent) => percent / 100) ?? Array.from({ length: BELT_CELLS }, () => Math.min(moving, 1));
}

/** @param {HTMLCanvasElement} canvas @param {PlantElement} element @param {ElementSample} still @param {number} heading */
export function drawBelt(canvas, element, still, heading) {
  const { pen, width, height } = prepareCanvas(canvas);
  if (heading < 0) pen.transform(-1, 0, 0, 1, width, 0);
  pen.fillStyle = themeColour("belt");
  pen.fillRect(0, 0, width, height);
  const density = densityOf(element, still);
  const cell = width / density.length;
  pen.beginPath();
  density.forEach((share, i) => {
    const tall = share > 0 ? Math.max(share * height, 1.5) : 0;
    pen.rect(i * cell, height - tall, cell, tall);
  });
  pen.fillStyle = themeColour("parts");
  pen.fill();
  const length = still.tailback ? Math.max(still.tailback * width, 3) : 0;
  pen.beginPath();
  pen.rect(width - length, 0, length, height);
  fillTailback(pen);
  pen.strokeStyle = themeColour("wire");
  pen.strokeRect(0.5, 0.5, width - 1, height - 1);
}

/**
 * Draws a surface's density, clipped to the current canvas path. Packed areas are hatched.
 * @param {CanvasRenderingContext2D} pen @param {NonNullable<Particles["density"]>} density @param {(point: Point) => number[]} at
 */
function fillDensity(pen, { origin, pixel_m, columns, percent }, at) {
  /**
   * A density cell's corner, rounded to whole screen pixels so that no seams show.
   * @param {number} column @param {number} row
   */
  const corner = (column, row) => at([origin[0] + column * pixel_m, origin[1] + row * pixel_m]).map(Math.round);
  pen.save();
  pen.clip();
  pen.beginPath();
  pen.fillStyle = themeColour("parts");
  percent.forEach((share, i) => {
    const [column, row] = [i % columns, Math.floor(i / columns)];
    const [[left, low], [right, high]] = [corner(column, row), corner(column + 1, row + 1)];
    pen.globalAlpha = Math.sqrt(Math.min(share / PACKED_PERCENT, 1));
    if (share > PACKED_PERCENT) pen.rect(left, low, right - left, high - low);
    else if (share > 0) pen.fillRect(left, low, right - left, high - low);
  });
  pen.globalAlpha = 1;
  fillTailback(pen);
  pen.restore();
}

/**
 * Draws a surface from above, with y upwards. In a row that runs right to left it is rotated, not mirrored.
 * @param {HTMLCanvasElement} canvas @param {Surface} surface @param {Particles} particles @param {number} heading
 */
export function drawSurface(canvas, { outline, guides, exits, radius_m }, particles, heading) {
  const { free, held, detections, density } = particles;
  const { pen, width, height } = prepareCanvas(canvas);
  const [xs, ys] = [0, 1].map((axis) => outline.map((point) => point[axis]));
  const [left, right, low, high] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const scale = Math.min((width - 4) / (right - left + 3 * radius_m), (height - 4) / (high - low + radius_m));
  /** @param {Point} point */
  const at = ([x, y]) => [
    width / 2 + heading * scale * (x - (left + right) / 2),
    height / 2 - heading * scale * (y - (low + high) / 2),
  ];
  tracePolyline(pen, outline.map(at));
  pen.closePath();
  [pen.fillStyle, pen.strokeStyle] = [themeColour("belt"), themeColour("wire")];
  pen.fill();
  if (density) fillDensity(pen, density, at);
  tracePolyline(pen, outline.map(at));
  pen.closePath();
  pen.stroke();
  pen.lineWidth = 2;
  for (const [lines, name] of /** @type {const} */ ([
    [exits, "belt"],
    [guides, "ink"],
  ])) {
    pen.strokeStyle = themeColour(name);
    for (const line of lines) {
      tracePolyline(pen, line.map(at));
      pen.stroke();
    }
  }
  const radius = Math.max(0.95 * scale * radius_m, 0.7);
  for (const [name, discs] of Object.entries({ parts: free, tailback: held })) {
    pen.beginPath();
    for (const [x, y] of discs.map(at)) {
      pen.moveTo(x + radius, y);
      pen.arc(x, y, radius, 0, 2 * Math.PI);
    }
    pen.fillStyle = themeColour(name);
    pen.fill();
  }
  pen.fillStyle = themeColour("seen");
  const dot = Math.max(0.6 * radius, 1);
  for (const [x, y] of detections.map(at)) pen.fillRect(x - dot / 2, y - dot / 2, dot, dot);
}
