// A scatter plot of one series against another.

import { scale, valueGrid, valueTicks } from "./axes.js";
import { html, onWidthChange, show, svg } from "./dom.js";
import { known } from "./format.js";
import { SAMPLE_SHAPES, extent } from "./trend-marks.js";

function padded(values) {
  const [low, high] = extent(values);
  const size = Math.max(Math.abs(low), Math.abs(high));
  const margin = high - low > 1e-9 * size ? 0.07 * (high - low) : 0.01 * size || 1;
  return [low - margin, high + margin];
}

export class ScatterChart {
  #points = [];

  constructor(container, height) {
    this.height = height;
    this.plot = html("div", { class: "plot" });
    container.append(this.plot);
    onWidthChange(this.plot, () => this.#draw());
  }

  show(across, up) {
    this.#points = across.map((value, at) => [value, up[at]]).filter((point) => point.every(known));
    this.#draw();
  }

  #draw() {
    if (!this.#points.length) return show(this.plot, html("p", { class: "empty" }, "There is nothing to draw."));
    const [width, height] = [Math.max(this.plot.clientWidth, 240), this.height];
    const [across, up] = [padded(this.#points.map(([a]) => a)), padded([0, ...this.#points.map(([, b]) => b)])];
    const ticks = valueTicks(...up);
    const x = scale(...across, 16 + 7 * Math.max(3, ...ticks.map(({ label }) => label.length)), width - 20);
    const y = scale(...up, height - 34, 20);
    const below = valueTicks(...across, Math.max(width / 70, 3)).map(({ value, label }) => [
      svg("line", { class: "grid", x1: x(value), x2: x(value), y1: y.to, y2: y.from }),
      svg("text", { class: "tick", x: x(value), y: y.from + 15, "text-anchor": "middle" }, label),
    ]);
    const dots = this.#points.map(([a, b]) => `M${x(a)},${y(b)}${SAMPLE_SHAPES[0]}`).join("");
    const marks = [below, valueGrid(ticks, x, y), svg("path", { class: "samples series-0", d: dots })];
    show(this.plot, svg("svg", { width, height, viewBox: `0 0 ${width} ${height}`, "aria-hidden": "true" }, marks));
  }
}
