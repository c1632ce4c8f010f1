// KPIs: each with its interval, and the sensors that its uncertainty comes from.

import { html, svg } from "./dom.js";
import { interval, known } from "./format.js";
import { described, nameOf } from "./words.js";

const MOST_SHARES = 3;

function shareRow(plant, [tag, share]) {
  const bar = svg("svg", { class: "bars", width: 60, height: 8, "aria-hidden": "true" }, svg("rect", { class: "before", height: 8, width: Math.max(60 * share, 1) }));
  return html("span", { class: "share remark", title: plant.aboutSensor(tag) }, nameOf(tag), bar, `${Math.round(100 * share)}%`);
}

/** `estimateOf(name)` gives a KPI's { value, sigma, shares, reason }. */
export function kpiCards(plant, estimateOf, chosen) {
  return plant.kpis.map(({ name, unit, description }) => {
    const estimate = estimateOf(name) ?? {};
    const shares = Object.entries(estimate.shares ?? {}).sort(([, a], [, b]) => b - a);
    const card = html(
      "button",
      { "data-kpi": name, "aria-current": name === chosen && "true" },
      html("span", {}, described(name, description)),
      html("span", { class: "figure" }, known(estimate.value) ? interval(estimate, unit) : "unknown"),
      estimate.reason && html("span", { class: "remark" }, estimate.reason),
      shares.slice(0, MOST_SHARES).map((share) => shareRow(plant, share)),
    );
    return html("li", {}, card);
  });
}
