// Charts over time, with "now" at zero.

import { formatNumber, formatDuration } from "./format.js";
import { themeColour, prepareCanvas, tracePolyline } from "./canvas.js";

const MARGIN = { left: 56, right: 26, top: 10, bottom: 22 };
const TICK_SPACINGS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400];

/**
 * Round tick values for a vertical axis from 0 to `top`, with their labels.
 * @param {number} top @returns {[number, string][]}
 */
export function axisTicks(top, unit = "") {
  const power = 10 ** Math.floor(Math.log10(top / 4));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => top / size <= 4.5) ?? top;
  return Array.from({ length: Math.floor(top / step + 1e-9) + 1 }, (_, i) => [i * step, formatNumber(i * step) + unit]);
}

export class Chart {
  /** @param {HTMLCanvasElement} canvas @param {number} from Seconds from now. @param {number} to @param {number} top */
  constructor(canvas, from, to, top) {
    const { pen, width, height } = prepareCanvas(canvas);
    this.pen = pen;
    this.period = [from, to];
    this.top = top;
    this.size = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
    pen.font = "12px system-ui, sans-serif";
    pen.lineJoin = "round";
    pen.save();
    pen.beginPath();
    pen.rect(MARGIN.left, 0, this.size[0], height);
    pen.clip();
  }

  /** @param {number[]} point */
  toPixels([time, value]) {
    const [from, to] = this.period;
    return [
      MARGIN.left + ((time - from) / (to - from)) * this.size[0],
      MARGIN.top + (1 - value / this.top) * this.size[1],
    ];
  }

  /** Sets the canvas path to these chart points, without drawing it. @param {number[][]} points */
  tracePath(points) {
    tracePolyline(
      this.pen,
      points.map((point) => this.toPixels(point)),
    );
  }

  /** @param {number[][]} points @param {string} name @param {number[]} dashes */
  line(points, name, dashes = [], width = 2) {
    this.tracePath(points);
    [this.pen.strokeStyle, this.pen.lineWidth] = [themeColour(name), width];
    this.pen.setLineDash(dashes);
    this.pen.stroke();
    this.pen.setLineDash([]);
  }

  /** @param {number[][]} points @param {string} name @param {number} opacity */
  area(points, name, opacity) {
    this.tracePath(points);
    [this.pen.fillStyle, this.pen.globalAlpha] = [themeColour(name), opacity];
    this.pen.fill();
    this.pen.globalAlpha = 1;
  }

  /**
   * Fills a rectangle, rounded to whole pixels so that adjacent ones leave no seam.
   * @param {number[]} corner @param {number[]} opposite
   */
  box(corner, opposite) {
    const [[x0, y0], [x1, y1]] = [corner, opposite].map((point) => this.toPixels(point).map(Math.round));
    this.pen.fillRect(x0, y0, x1 - x0, y1 - y0);
  }

  /**
   * Draws the axes and grid lines. Call it last, as it ends the clipping.
   * @param {[number, string][]} labels @param {number} cursor The slider's time.
   */
  axes(labels, cursor) {
    const {
      pen,
      top,
      period: [from, to],
    } = this;
    pen.restore();
    [pen.fillStyle, pen.textAlign, pen.textBaseline] = [themeColour("dim"), "right", "middle"];
    for (const [value, label] of labels) {
      pen.fillText(label, MARGIN.left - 6, this.toPixels([0, value])[1], MARGIN.left - 8);
      pen.globalAlpha = 0.35;
      this.line(
        [
          [from, value],
          [to, value],
        ],
        "wire",
        [],
        1,
      );
      pen.globalAlpha = 1;
    }
    pen.textAlign = "center";
    const step = TICK_SPACINGS_S.find((size) => (size / (to - from)) * this.size[0] >= 64) ?? to;
    for (let time = Math.ceil(from / step) * step; time <= to; time += step) {
      const size = step % 60 === 0 && Math.abs(time) < 120 ? "1 min" : formatDuration(Math.abs(time));
      pen.fillText(
        time === 0 ? "now" : (time < 0 ? "−" : "+") + size,
        this.toPixels([time, 0])[0],
        this.toPixels([0, 0])[1] + 13,
      );
    }
    this.line(
      [
        [0, 0],
        [0, top],
      ],
      "ink",
      [],
      1,
    );
    if (cursor > from && cursor !== 0)
      this.line(
        [
          [cursor, 0],
          [cursor, top],
        ],
        "ink",
        [2, 3],
        1,
      );
  }
}
