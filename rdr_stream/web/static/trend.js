// A trend chart, with a cursor for the pointer and the arrow keys.

import { scale, timeAxis, timeScale, valueTicks } from "./axes.js";
import { clamp, html, onWidthChange, show, svg } from "./dom.js";
import { known, number, shortened } from "./format.js";
import { DIAMOND, SAMPLE_SHAPES, faultMarks, reconciledMarks, sampleMarks, valueRange } from "./trend-marks.js";

export class TrendChart {
  #trend = null;
  #x = null;
  #cursor = null;

  constructor(container, clock, height = 300) {
    this.clock = clock;
    this.height = height;
    this.plot = html("div", { class: "plot", tabindex: 0, role: "group" });
    this.legend = html("ul", { class: "legend" });
    container.append(this.plot, this.legend);
    onWidthChange(this.plot, () => this.#draw());
    this.plot.addEventListener("pointermove", (event) => this.#point(event));
    this.plot.addEventListener("pointerdown", (event) => this.#point(event));
    this.plot.addEventListener("keydown", (event) => this.#step(event));
    this.plot.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.#moveCursor(null));
    this.plot.addEventListener("blur", () => this.#moveCursor(null));
  }

  /** `trend` is as in trend-marks.js, with a `title` and the `faults` to shade. */
  show(trend) {
    this.#trend = { ...trend, time: trend.time.map((time) => Date.parse(time)) };
    this.plot.setAttribute("aria-label", `Trend of ${trend.title}. The arrow keys step through it.`);
    this.#draw();
  }

  showMessage(text) {
    this.#trend = this.#x = null;
    show(this.plot, html("p", { class: "empty" }, text));
    show(this.legend);
  }

  #nearest(moment) {
    const { time } = this.#trend;
    return time.reduce((best, t, at) => (Math.abs(t - moment) < Math.abs(time[best] - moment) ? at : best), 0);
  }

  #point(event) {
    if (!this.#x) return;
    const { low, high, from, to } = this.#x;
    const pixel = event.clientX - this.plot.getBoundingClientRect().left;
    this.#moveCursor(low + ((pixel - from) * (high - low)) / (to - from));
  }

  #step(event) {
    const step = { ArrowLeft: -1, ArrowRight: 1, Home: -1e9, End: 1e9 }[event.key];
    if (!step || !this.#x) return;
    event.preventDefault();
    const { time } = this.#trend;
    this.#moveCursor(time[clamp(this.#nearest(this.#cursor ?? time.at(-1)) + step, 0, time.length - 1)]);
  }

  #moveCursor(moment) {
    this.#cursor = moment;
    this.#draw();
  }

  #draw() {
    const trend = this.#trend;
    if (!trend) return;
    const range = valueRange(trend);
    if (!range) return this.showMessage("There is no reading and no reconciled value to draw.");
    const [width, height] = [Math.max(this.plot.clientWidth, 240), this.height];
    const ticks = valueTicks(...range);
    const left = 16 + 7 * Math.max(3, ...ticks.map(({ label }) => label.length));
    const x = (this.#x = timeScale(trend.time[0], trend.time.at(-1), left, width - 10));
    const y = scale(...range, height - 34, 20);
    const at = this.#nearest(this.#cursor ?? x.high);
    const { band, line } = reconciledMarks(trend, x, y);
    const sensors = trend.sensors.map((sensor, rank) => sampleMarks(trend.time, sensor, rank, x, y));
    const cursor = x(trend.time[at]);
    const chart = svg(
      "svg",
      { width, height, viewBox: `0 0 ${width} ${height}`, "aria-hidden": "true" },
      svg("g", {}, faultMarks(trend.faults ?? [], x, y)),
      svg("g", {}, timeAxis(x, y.to, y.from, this.clock), valueGrid(ticks, x, y)),
      sensors.map(({ samples }) => trend.span > 1 && samples),
      band,
      sensors.map(({ samples }) => !(trend.span > 1) && samples),
      line,
      sensors.map(({ outliers }) => outliers),
      known(this.#cursor) && svg("line", { class: "cursor", x1: cursor, x2: cursor, y1: y.to, y2: y.from }),
    );
    show(this.plot, chart);
    show(this.legend, legendEntries(trend, at, (range[1] - range[0]) / 20, this.clock));
  }
}

function valueGrid(ticks, x, y) {
  return [
    ticks.map(({ value, label }) => [
      svg("line", { class: "grid", x1: x.from, x2: x.to, y1: y(value), y2: y(value) }),
      svg("text", { class: "tick", x: x.from - 8, y: y(value) + 4, "text-anchor": "end" }, label),
    ]),
    svg("line", { class: "axis", x1: x.from, x2: x.to, y1: y.from, y2: y.from }),
  ];
}

/** The legend doubles as the readout of the values under the cursor, or of the newest. */
function legendEntries(trend, at, detail, clock) {
  const between = (low, high) =>
    known(low) && low !== high ? `${number(low, detail)} to ${number(high, detail)}` : number(high, detail);
  const entry = (className, d, label, reading) =>
    html(
      "li",
      {},
      svg("svg", { width: 18, height: 14, "aria-hidden": "true" }, svg("path", { class: className, d })),
      html("bdi", {}, label),
      html("b", {}, reading),
    );
  const flagged = trend.sensors.find(({ outlier }) => known(outlier?.[at]));
  return [
    html("li", { class: "moment" }, clock.brief(trend.time[at], trend.time[0])),
    entry("reconciled", "M1,7h16", "Reconciled", number(trend.value[at], detail)),
    trend.low && entry("band", "M1,2h16v10h-16z", "95% interval", between(trend.low[at], trend.high[at])),
    trend.sensors.map(({ tag, measured, measured_least: least }, rank) =>
      entry(
        `${least ? "ranges" : "samples"} series-${rank % 3}`,
        least ? "M6,2v9M9,4v9M12,1v9" : `M9,7${SAMPLE_SHAPES[rank % 3]}`,
        trend.sensors.length > 1 ? shortened(tag, 28) : "Measured",
        between(least?.[at], measured[at]),
      ),
    ),
    trend.sensors.some(({ outlier }) => outlier) &&
      entry("outliers", `M9,7${DIAMOND}`, "Outlier", flagged && between(flagged.outlier_least?.[at], flagged.outlier[at])),
  ];
}
