// The report's tables: suspect instruments, balances and faults.

import { html, svg } from "./dom.js";
import { NOTHING, duration, known, number, percent, signed, whole, withUnit } from "./format.js";
import { numeric } from "./table.js";
import { badge, described, faultSentence, nounBefore, otherSuspects, stateLook } from "./words.js";

/** The gravest thing to say of a sensor. The limits only choose the word; the figures stand beside it. */
function verdict(sensor, alone, usualOutliers) {
  const [kind] = Object.keys(sensor.faults).sort((a, b) => sensor.faults[b] - sensor.faults[a]);
  if (kind) return stateLook(alone ? kind : "suspect");
  if (sensor.missing >= 0.01) return stateLook("gaps");
  if (Math.abs(sensor.offset_sigmas) > 2) return { tone: "note", word: "Offset" };
  if (sensor.outliers > 3 * usualOutliers + 5) return { tone: "note", word: "Outliers" };
  return stateLook("ok");
}

export function suspectRows(plant, report) {
  const named = report.faults.filter(({ kind, suspects }) => kind !== "leak" && suspects.length === 1);
  const alone = new Set(named.map(({ suspects }) => suspects[0]));
  const counts = report.sensors.map(({ outliers }) => outliers).sort((a, b) => a - b);
  const usualOutliers = counts[Math.floor((counts.length - 1) / 2)];
  const measured = report.sensors.map((sensor, at) => {
    const variable = plant.variableOf.get(sensor.tag);
    return {
      ...sensor,
      id: `sensor ${sensor.tag}`,
      name: sensor.tag,
      about: plant.aboutSensor(sensor.tag),
      choice: variable,
      rank: at + 1,
      look: verdict(sensor, alone.has(sensor.tag), usualOutliers),
      inFault: Math.min(Object.values(sensor.faults).reduce((sum, share) => sum + share, 0), 1),
      unit: plant.units.get(variable),
    };
  });
  const unmeasured = plant.variables
    .filter(({ name }) => !plant.tagsOf.get(name).length)
    .map(({ name }) => ({ id: `variable ${name}`, name, about: plant.aboutVariable(name), choice: name, look: stateLook("unmeasured") }));
  return [...measured, ...unmeasured].map((row) => ({ ...row, text: `${row.name} ${row.choice} ${row.about ?? ""} ${row.look.word}` }));
}

export const SUSPECT_COLUMNS = [
  { title: "Sensor", sortBy: ({ name }) => name, cell: ({ name, about }) => described(name, about) },
  { title: "Rank", className: "optional", sortBy: ({ rank }) => rank, cell: ({ rank }) => rank ?? NOTHING },
  { title: "Finding", sortBy: ({ look }) => look.word, cell: ({ look }) => badge(look) },
  numeric("In fault", "Share of scans as a suspect", ({ inFault }) => inFault, ({ inFault }) => percent(inFault)),
  numeric("Out", "Share of scans without a good reading", ({ missing }) => missing, ({ missing }) => percent(missing)),
  numeric("Outliers", "Samples past the cutoff", ({ outliers }) => outliers, ({ outliers }) => (known(outliers) ? whole(outliers) : NOTHING)),
  numeric(
    "Mean offset",
    "Measured less reconciled, outliers apart. Sorts by its size in sigmas.",
    ({ offset_sigmas }) => (known(offset_sigmas) ? Math.abs(offset_sigmas) : null),
    ({ offset, offset_sigmas, unit }) =>
      known(offset) ? html("span", { title: withUnit(signed(offset), unit) }, `${signed(offset_sigmas, 0.1)} σ`) : NOTHING,
    true,
  ),
];

export function balanceRows(plant, report) {
  const rows = report.balances.map((balance) => {
    const node = plant.nodeNamed.get(balance.name);
    const name = node ? nounBefore(balance.name, node.stock ? "Tank" : "Node") + balance.name : balance.name;
    const share = (size) => (known(size) && balance.scale ? size / balance.scale : null);
    // What is left after reconciling is mostly rounding, which would read as a finding.
    const after = known(balance.after) && balance.after < 1e-8 * balance.scale ? 0 : balance.after;
    return { ...balance, id: name, name, choice: name, text: name, unit: node?.unit, after, shares: [share(balance.before), share(after)] };
  });
  const widest = rows.reduce((most, { shares }) => Math.max(most, ...shares), 0) || 1;
  return rows.map((row) => ({ ...row, widest }));
}

function shareBars({ shares, widest }) {
  if (!known(shares[0])) return NOTHING;
  const bars = shares.map((share, at) =>
    svg("rect", { class: at ? "after" : "before", y: 8 * at, height: 6, width: known(share) ? Math.max((80 * share) / widest, 1) : 0 }),
  );
  return [svg("svg", { class: "bars", width: 80, height: 14, "aria-hidden": "true" }, bars), percent(shares[0])];
}

export const BALANCE_COLUMNS = [
  {
    title: "Balance",
    sortBy: ({ name }) => name,
    cell: ({ name, unit }) => described(name, unit),
  },
  {
    title: "Relative size",
    hint: "The imbalance before (grey) and after (blue), as a share of the node's largest flow. For an equation, the smallest relative change of one variable that would close it.",
    className: "optional",
    descending: true,
    sortBy: ({ shares }) => shares[0],
    cell: shareBars,
  },
  numeric("Mean", "The mean imbalance of the raw readings: in less out", ({ mean }) => mean, ({ mean, before }) => signed(mean, before / 10)),
  numeric("Before", "Root mean square, with the raw readings", ({ before }) => before, ({ before }) => number(before, null, 3)),
  numeric("After", "Root mean square, with the reconciled values", ({ after }) => after, ({ after }) => html("b", {}, number(after, null, 3))),
];

export function faultRows(plant, report) {
  return report.faults.map((episode, at) => ({
    ...episode,
    id: String(at),
    choice: plant.suspects(episode)[0].variable,
    text: `${episode.kind} ${episode.suspects.join(" ")}`,
    seconds: (Date.parse(episode.until ?? report.end.at(-1)) - Date.parse(episode.since)) / 1000,
  }));
}

export function faultColumns(plant, clock) {
  const words = (episode) => [
    faultSentence(plant, episode),
    episode.count > 1 && `, ${whole(episode.count)} times`,
    html("span", { class: "remark" }, otherSuspects(plant, episode)),
  ];
  return [
    { title: "Fault", sortBy: ({ suspects }) => suspects[0], cell: words },
    { title: "From", className: "wraps", sortBy: ({ since }) => Date.parse(since), cell: ({ since }) => clock.full(since) },
    { title: "To", className: "optional", sortBy: ({ until }) => until, cell: ({ until }) => (until ? clock.full(until) : "the end") },
    numeric("Lasted", null, ({ seconds }) => seconds, ({ seconds }) => duration(seconds)),
  ];
}
