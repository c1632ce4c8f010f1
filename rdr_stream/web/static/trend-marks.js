// What a trend draws: the band, the line, samples, outliers and the times under a fault.
//
// A trend has `time` and, as long as it, `value`, `low`, `high` and each sensor's `measured` and
// `outlier`. Where a point stands for many scans, those two hold the highest sample, and
// `measured_least` and `outlier_least` the lowest.

import { clamp, svg } from "./dom.js";
import { known } from "./format.js";
import { faultState } from "./plant.js";
import { stateLook } from "./words.js";

export const DIAMOND = "m0,-5l5,5l-5,5l-5,-5z";
const ABOVE = "m0,-1l5,9h-10z";
const BELOW = "m0,1l5,-9h-10z";
export const SAMPLE_SHAPES = [
  "m-2,0a2,2 0 1 0 4,0a2,2 0 1 0 -4,0",
  "m-2.2,-2.2h4.4v4.4h-4.4z",
  "m0,-3l3,5h-6z",
];

export function nearest(times, moment) {
  return times.reduce((best, time, at) => (Math.abs(time - moment) < Math.abs(times[best] - moment) ? at : best), 0);
}

/** The part of a trend between two times, of at least three points. Null if that is all or none of it. */
export function cropped(trend, from, to) {
  const { time } = trend;
  if (to < time[0] || from > time.at(-1)) return null;
  const first = clamp(nearest(time, from), 0, Math.max(time.length - 3, 0));
  const end = Math.max(nearest(time, to) + 1, first + 3);
  if (first === 0 && end >= time.length) return null;
  const cut = (series) =>
    Object.fromEntries(Object.entries(series).map(([key, each]) => [key, Array.isArray(each) ? each.slice(first, end) : each]));
  return { ...cut(trend), faults: trend.faults, sensors: trend.sensors.map(cut) };
}

export function extent(values) {
  return values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
}

/** The range to show. An outlier widens it only so far: one wild sample must not flatten the rest. */
export function valueRange(trend) {
  const usual = [trend.value, trend.low ?? [], trend.high ?? []];
  const wild = [];
  for (const { measured, measured_least = [], outlier = [], outlier_least = [] } of trend.sensors) {
    const flagged = new Set([...outlier, ...outlier_least]);
    for (const samples of [measured, measured_least]) {
      usual.push(samples.filter((value, at) => !known(outlier[at]) && !flagged.has(value)));
      wild.push(samples);
    }
    wild.push(outlier);
  }
  const [near, far] = [usual, wild].map((lists) => lists.flat().filter(known));
  let [low, high] = extent(near.length ? near : far);
  if (low > high) return null;
  const reach = (trend.span > 1 ? 8 : 0.6) * (high - low);
  [low, high] = extent([low, high, ...far.filter((v) => v > low - reach && v < high + reach)]);
  const size = Math.max(Math.abs(low), Math.abs(high));
  const margin = high - low > 1e-12 * size ? 0.07 * (high - low) : 0.01 * size || 1;
  return [low - margin, high + margin];
}

/** The indices of each unbroken stretch. A line never bridges a null or a gap in time. */
function stretches(time, values) {
  const steps = time.slice(1).map((t, at) => t - time[at]);
  const longest = 10 * steps.toSorted((a, b) => a - b)[Math.floor(steps.length / 2)];
  const found = [];
  values.forEach((value, at) => {
    if (!known(value)) return;
    if (!known(values[at - 1]) || steps[at - 1] > longest) found.push([]);
    found.at(-1).push(at);
  });
  return found;
}

export function reconciledMarks({ time, value, low = [], high }, x, y) {
  const points = (indices, values) => indices.map((at) => `${x(time[at])},${y(values[at])}`).join("L");
  const band = stretches(time, low).map((run) => `M${points(run, high)}L${points(run.toReversed(), low)}z`);
  const line = stretches(time, value).map((run) => `M${points(run, value)}h0`);
  return {
    band: svg("path", { class: "band", d: band.join("") }),
    line: svg("path", { class: "reconciled", d: line.join("") }),
  };
}

export function sampleMarks(time, sensor, rank, x, y) {
  const { measured, measured_least: least, outlier = [], outlier_least = [] } = sensor;
  const inside = (value) => y(clamp(value, y.low, y.high));
  let lastOutlier = null;
  const samples = measured.map((value, at) => {
    if (!known(value)) return "";
    const start = `M${x(time[at])},${inside(value)}`;
    if (least) return `${start}V${inside(least[at])}`;
    // A slow sensor's outlier stays its newest sample for many scans.
    lastOutlier = outlier[at] ?? lastOutlier;
    return value === lastOutlier ? "" : start + SAMPLE_SHAPES[rank % 3];
  });
  const flagged = [outlier, outlier_least].flatMap((values) =>
    values.map((value, at) => {
      if (!known(value)) return "";
      const shape = value > y.high ? ABOVE : value < y.low ? BELOW : DIAMOND;
      return `M${x(time[at])},${inside(value)}${shape}`;
    }),
  );
  return {
    samples: svg("path", {
      class: `${least ? "ranges" : "samples"} series-${rank % 3}`,
      d: samples.join(""),
      "stroke-width": least && clamp((0.7 * (x.to - x.from)) / time.length, 1.5, 6).toFixed(1),
    }),
    outliers: svg("path", { class: "outliers", d: flagged.join("") }),
  };
}

/** Shade each fault's time, and name it where there is room. */
export function faultMarks(episodes, x, y) {
  let namedUpTo = -Infinity;
  const inOrder = episodes.toSorted((a, b) => Date.parse(a.since) - Date.parse(b.since));
  return inOrder.map((episode) => {
    const [since, until] = [Date.parse(episode.since), episode.until ? Date.parse(episode.until) : x.high];
    if (until < x.low || since > x.high) return null;
    const [left, right] = [since, until].map((time) => x(clamp(time, x.low, x.high)));
    const { sign, word } = stateLook(faultState(episode));
    const labelAt = Math.min(left, x.to - 62);
    const named = labelAt > namedUpTo;
    if (named) namedUpTo = labelAt + 70;
    return [
      svg("rect", { class: "fault-time", x: left, y: y.to, width: Math.max(right - left, 2), height: y.from - y.to }),
      named && svg("text", { class: "fault-label", x: labelAt, y: y.to - 5 }, `${sign} ${word}`),
    ];
  });
}
