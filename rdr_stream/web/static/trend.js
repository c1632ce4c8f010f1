// A trend chart, with a cursor and a zoom for the pointer and the keys.

import { scale, timeAxis, timeScale, valueGrid, valueTicks } from "./axes.js";
import { clamp, html, onChoice, onWidthChange, show, svg } from "./dom.js";
import { known, number, shortened } from "./format.js";
import { DIAMOND, SAMPLE_SHAPES, cropped, faultMarks, nearest, reconciledMarks, sampleMarks, valueRange } from "./trend-marks.js";

const SHORTEST_DRAG = 8;
const HINT = "Drag to zoom";

export class TrendChart {
  #whole = null;
  #trend = null;
  #x = null;
  #cursor = null;
  /** The first and last time to show. It outlasts a change of variable, so two can be compared. */
  #zoom = null;
  #dragFrom = null;

  constructor(container, clock, height = 300) {
    this.clock = clock;
    this.height = height;
    this.plot = html("div", { class: "plot", tabindex: 0, role: "group" });
    this.legend = html("ul", { class: "legend" });
    container.append(this.plot, this.legend);
    onWidthChange(this.plot, () => this.#draw());
    onChoice(this.legend, "data-unzoom", () => this.#zoomTo(null));
    const on = (type, listener) => this.plot.addEventListener(type, (event) => this.#x && listener(event));
    on("pointermove", (event) => this.#moveCursor(this.#timeAt(event)));
    on("pointerdown", (event) => this.#startDrag(event));
    on("pointerup", (event) => this.#endDrag(this.#timeAt(event)));
    on("pointercancel", () => this.#endDrag(this.#dragFrom));
    on("dblclick", () => this.#zoomTo(null));
    on("keydown", (event) => this.#press(event));
    on("pointerleave", (event) => event.pointerType === "mouse" && this.#moveCursor(null));
    on("blur", () => this.#moveCursor(null));
  }

  /** `trend` is as in trend-marks.js, with a `title`, the `faults` to shade, and perhaps `labels`
   *  for its line and its samples. */
  show(trend) {
    this.#whole = { ...trend, time: trend.time.map((time) => Date.parse(time)) };
    this.plot.setAttribute("aria-label", `Trend of ${trend.title}. The arrow keys step through it, and + and − zoom.`);
    this.#zoomTo(this.#zoom);
  }

  showMessage(text) {
    this.#trend = this.#x = null;
    show(this.plot, html("p", { class: "empty" }, text));
    show(this.legend, zoomControl(this.#zoom, null));
  }

  #zoomTo(times) {
    const part = times && cropped(this.#whole, ...times);
    this.#zoom = part ? times : null;
    this.#trend = part ?? this.#whole;
    this.#draw();
  }

  #timeAt(event) {
    const { low, high, from, to } = this.#x;
    const pixel = event.clientX - this.plot.getBoundingClientRect().left;
    return clamp(low + ((pixel - from) * (high - low)) / (to - from), low, high);
  }

  #startDrag(event) {
    if (event.button) return;
    this.plot.setPointerCapture(event.pointerId);
    this.#dragFrom = this.#timeAt(event);
    this.#moveCursor(this.#dragFrom);
  }

  #endDrag(moment) {
    const from = this.#dragFrom;
    this.#dragFrom = null;
    if (!known(from) || Math.abs(this.#x(moment) - this.#x(from)) < SHORTEST_DRAG) return this.#draw();
    this.#zoomTo([Math.min(from, moment), Math.max(from, moment)]);
  }

  #press(event) {
    const step = { ArrowLeft: -1, ArrowRight: 1, Home: -1e9, End: 1e9 }[event.key];
    const factor = { "+": 0.5, "=": 0.5, "-": 2, Escape: 1e9 }[event.key];
    if ((!step && !factor) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    const { low, high } = this.#x;
    const { time } = this.#whole;
    const at = clamp(nearest(time, this.#cursor ?? high) + (step ?? 0), 0, time.length - 1);
    const moment = (this.#cursor = time[at]);
    // A step past the edge takes the view along.
    const shift = moment - clamp(moment, low, high);
    const ends = [low, high].map((end) => moment + (end + shift - moment) * (factor ?? 1));
    this.#zoomTo(ends);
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
    const at = nearest(trend.time, this.#cursor ?? x.high);
    const { band, line } = reconciledMarks(trend, x, y);
    const sensors = trend.sensors.map((sensor, rank) => sampleMarks(trend.time, sensor, rank, x, y));
    const cursor = x(trend.time[at]);
    const dragged = known(this.#dragFrom) && known(this.#cursor) && [x(this.#dragFrom), x(this.#cursor)];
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
      dragged && svg("path", { class: "dragged", d: `M${dragged[0]},${y.to}V${y.from}H${dragged[1]}V${y.to}z` }),
    );
    show(this.plot, chart);
    show(this.legend, legendEntries(trend, at, (range[1] - range[0]) / 20, this.clock), zoomControl(this.#zoom, HINT));
  }
}

function zoomControl(zoom, hint) {
  return html("li", { class: "zoom" }, zoom ? html("button", { "data-unzoom": "" }, "Show all") : hint);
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
    entry("reconciled", "M1,7h16", trend.labels?.value ?? "Reconciled", number(trend.value[at], detail)),
    trend.low && entry("band", "M1,2h16v10h-16z", "95% interval", between(trend.low[at], trend.high[at])),
    trend.sensors.map(({ tag, measured, measured_least: least }, rank) =>
      entry(
        `${least ? "ranges" : "samples"} series-${rank % 3}`,
        least ? "M6,2v9M9,4v9M12,1v9" : `M9,7${SAMPLE_SHAPES[rank % 3]}`,
        trend.sensors.length > 1 ? shortened(tag, 28) : (trend.labels?.samples ?? "Measured"),
        between(least?.[at], measured[at]),
      ),
    ),
    trend.sensors.some(({ outlier }) => outlier) &&
      entry("outliers", `M9,7${DIAMOND}`, "Outlier", flagged && between(flagged.outlier_least?.[at], flagged.outlier[at])),
  ];
}
