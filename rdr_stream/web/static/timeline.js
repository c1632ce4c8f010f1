// The report's timeline: a lane for each instrument or node that had a fault or was out.

import { timeAxis, timeScale } from "./axes.js";
import { html, onChoice, onWidthChange, show, svg, textWidth } from "./dom.js";
import { counted, shortened } from "./format.js";
import { nounBefore, stateLook } from "./words.js";

const LANE = 28;
const MOST_SUSPECTS = 4;

/** Returns lanes of { name, variable, bars }; a bar is { from, to, tone, label }, in milliseconds. */
export function timelineLanes(plant, report) {
  const end = Date.parse(report.end.at(-1));
  const lanes = new Map();
  const add = (name, variable, bar) => {
    if (!lanes.has(name)) lanes.set(name, { name, variable, bars: [] });
    lanes.get(name).bars.push(bar);
  };
  const during = ([first, last]) => ({ from: Date.parse(report.start[first]), to: Date.parse(report.start[last + 1]) || end });
  for (const run of report.failed) add("No solution", null, { ...during(run), tone: "alarm", label: "■ No solution" });
  for (const episode of report.faults) {
    const { tone, sign, word } = stateLook(episode.kind);
    const { length } = episode.suspects;
    const label = `${sign} ${word}${length > 1 ? `? One of ${counted(length, "suspect")}` : ""}`;
    const to = episode.until ? Date.parse(episode.until) : end;
    for (const { name, isNode, noun, variable } of plant.suspects(episode).slice(0, Math.min(length, MOST_SUSPECTS))) {
      add(isNode ? nounBefore(name, noun) + name : name, variable, { from: Date.parse(episode.since), to, tone, label });
    }
  }
  for (const { tag, gaps } of report.sensors) {
    for (const run of gaps) add(tag, plant.variableOf.get(tag), { ...during(run), tone: "out", label: "✕ Out" });
  }
  return [...lanes.values()];
}

export function drawTimeline(container, lanes, report, clock, choose) {
  if (!lanes.length) return show(container, html("p", { class: "empty" }, "No fault was found, and no sensor was out."));
  const draw = () => {
    const width = container.clientWidth - 20;
    const letters = width < 600 ? 11 : 26;
    const names = Math.max(...lanes.map(({ name }) => textWidth(shortened(name, letters), "600 12px")));
    const x = timeScale(Date.parse(report.start[0]), Date.parse(report.end.at(-1)), Math.max(32 + names, 50), width);
    const bottom = LANE * lanes.length + 4;
    const rows = lanes.map((lane, at) => timelineLane(lane, at * LANE + 4, x, letters, clock));
    const strip = (height, className, ...content) =>
      svg("svg", { class: className, width: width + 4, height, viewBox: `0 0 ${width + 4} ${height}` }, content);
    // The times have a strip of their own, which stays in view while the lanes scroll.
    show(container, strip(bottom, null, timeAxis(x, 0, bottom, clock), rows), strip(38, "times", timeAxis(x, 0, 0, clock)));
  };
  onChoice(container, "data-choice", choose);
  onWidthChange(container, draw);
  draw();
}

function timelineLane({ name, variable, bars }, top, x, letters, clock) {
  const marks = bars.map(({ from, to, tone, label }) => {
    const left = Math.max(x(from), x.from);
    const width = Math.max(x(to) - left, 3);
    const text = [label, label.replace(/ One of.*/, ""), label[0]].find((each) => textWidth(each, "600 11.5px") + 8 < width);
    return svg(
      "g",
      { class: `span ${tone}` },
      svg("title", {}, `${name}: ${label.slice(2)}, ${clock.full(from)} to ${clock.full(to)}`),
      svg("rect", { x: left, y: 0, width, height: LANE - 8, rx: 3 }),
      text && svg("text", { x: left + 5, y: 14 }, text),
    );
  });
  const choice = variable && { role: "button", tabindex: 0, "data-choice": variable };
  return svg(
    "g",
    { class: "lane", transform: `translate(0,${top})`, ...choice },
    svg("text", { class: "name", x: 16, y: 14 }, shortened(name, letters)),
    marks,
  );
}
