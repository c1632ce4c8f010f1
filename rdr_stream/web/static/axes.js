// Scales and ticks for the charts.

import { svg } from "./dom.js";
import { number } from "./format.js";

const DAY = 86400;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600]
  .concat([43200, DAY, 2 * DAY, 7 * DAY, 14 * DAY])
  .map((seconds) => 1000 * seconds);

/** A linear map from `low`..`high` to pixels, which remembers its ends. */
export function scale(low, high, from, to) {
  const map = (value) => Math.round(10 * (from + ((value - low) * (to - from)) / (high - low))) / 10;
  return Object.assign(map, { low, high, from, to });
}

export function timeScale(first, last, from, to) {
  return last > first ? scale(first, last, from, to) : scale(first - 1000, first + 1000, from, to);
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
}

export function valueTicks(low, high, most = 9) {
  const step = roundStep((high - low) / most);
  // number() writes down to the second digit of its detail.
  return multiples(step, low, high).map((value) => ({ value, label: number(value, 10.1 * step) }));
}

/** Grid lines from `top` to `bottom`, with times below them, and the date where it changes. */
export function timeAxis(x, top, bottom, clock) {
  const least = ((x.high - x.low) * 85) / (x.to - x.from);
  const days = 1000 * DAY;
  const step = TIME_STEPS.find((each) => each >= least) ?? roundStep(least / days) * days;
  const offset = clock.offset(x.low);
  const ticks = multiples(step, x.low + offset, x.high + offset).map((time) => time - offset);
  return ticks.map((time, at) => {
    const date = clock.date(time);
    const lines = step >= days ? [date] : [clock.time(time).slice(0, step < 60000 ? 8 : 5)];
    if (step < days && (at === 0 || date !== clock.date(ticks[at - 1]))) lines.push(date);
    const anchor = x(time) > x.to - 22 ? "end" : "middle";
    return [
      svg("line", { class: "grid", x1: x(time), x2: x(time), y1: top, y2: bottom }),
      lines.map((text, line) => {
        const place = { x: x(time), y: bottom + 15 + 13 * line, "text-anchor": anchor };
        return svg("text", { class: "tick", ...place }, text);
      }),
    ];
  });
}

export function valueGrid(ticks, x, y) {
  return [
    ticks.map(({ value, label }) => [
      svg("line", { class: "grid", x1: x.from, x2: x.to, y1: y(value), y2: y(value) }),
      svg("text", { class: "tick", x: x.from - 8, y: y(value) + 4, "text-anchor": "end" }, label),
    ]),
    svg("line", { class: "axis", x1: x.from, x2: x.to, y1: y.from, y2: y.from }),
  ];
}
