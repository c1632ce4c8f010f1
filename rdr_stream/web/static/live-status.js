// The top of the live page: what needs attention in the chosen plant?

import { html } from "./dom.js";
import { NOTHING, counted, duration, interval, known, number, whole } from "./format.js";
import { WIDENED, badge, factorText, faultSentence, nameOf, otherSuspects, sign, stateLook, tile } from "./words.js";

const MOST_NOTICES = 30;

/** Why the values on the page are not those of the present, or nothing if they are. */
export function oldDataWarning(summary, clock) {
  if (!summary.old) return null;
  if (summary.status === "stale") return "No data: every sensor has fallen silent.";
  const scan = `The values below are from ${clock.brief(summary.time)}`;
  if (summary.behind - summary.age > 60 && summary.age < 10) {
    return `Old data. ${scan}, ${duration(summary.behind)} ago: the daemon is catching up, or the readings' clock is behind.`;
  }
  return `Old data: no new result for ${duration(summary.age)}. ${scan}.`;
}

/** Pairs of a tag and its state. */
export function sensorsOut(result) {
  const states = Object.entries(result.sensors).map(([tag, { state }]) => [tag, state]);
  return states.filter(([, state]) => stateLook(state).tone === "out");
}

export function summaryTiles({ summary, plant, result, history }) {
  const out = sensorsOut(result).length;
  const outliers = Object.values(history.outliers).reduce((sum, count) => sum + count, 0);
  const test = result.global_test?.dof ? result.global_test : null;
  const failure = summary.disagrees ? "Disagree" : "Borderline";
  const testRemark = test ? `χ² ${number(test.statistic, Math.max(test.statistic, test.limit) / 10)}, limit ${number(test.limit, test.limit / 10)}` : "nothing to test";
  return [
    tile("Sensors reporting", whole(plant.sensors.length - out), `of ${whole(plant.sensors.length)}`),
    tile("Outliers", whole(outliers), `in ${counted(history.scans, "scan")}`),
    tile("Balances", test ? (test.passed ? "Agree" : failure) : NOTHING, testRemark),
    tile("Process", known(result.steady) ? (result.steady ? "Steady" : "Moving") : NOTHING, `${plant.method}, horizon ${plant.horizon}`),
  ];
}

function notice(look, variable, sentence, detail) {
  const content = [badge(look), html("span", { class: "sentence" }, sentence), html("span", { class: "remark" }, detail)];
  const body = known(variable) ? html("button", { "data-choice": variable }, content) : html("div", {}, content);
  return html("li", { class: `notice ${look.tone}` }, body);
}

function faultNotice(plant, result, fault, clock) {
  const [{ variable, unit, isNode, about }] = plant.suspects(fault);
  const estimate = result.variables[variable];
  const sentence = [faultSentence(plant, fault), ` since ${clock.brief(fault.since)}`];
  const outcome = isNode
    ? !fault.alternatives.length && "No single sensor explains the imbalance."
    : known(estimate?.value)
      ? `The reconciled value is ${interval(estimate, unit)}.`
      : "There is no reconciled value in its place.";
  return notice(stateLook(fault.kind), variable, sentence, [about && `${about}. `, otherSuspects(plant, fault), outcome]);
}

function outNotice(plant, result, [tag, state]) {
  const [variable, about] = [plant.variableOf.get(tag), plant.aboutSensor(tag)];
  const estimate = result.variables[variable];
  const source = estimate.class === "observable" ? "The balances give" : "Its other sensors give";
  const outcome = known(estimate.value)
    ? `${source} ${interval(estimate, plant.units.get(variable))} in its place.`
    : "The balances cannot give a value in its place.";
  return notice(stateLook(state), variable, [nameOf(tag), state === "bad" ? " reports bad quality" : " is silent"], [about && `${about}. `, outcome]);
}

function widenedNotice(plant, sensors) {
  const named = sensors.slice(0, 5).map(([tag, { widening }], at) => [at > 0 && ", ", nameOf(tag), ` ${factorText(widening)}`]);
  const sentence = [`${sensors.length > 1 ? "Sigmas" : "Sigma"} too small: `, named, sensors.length > 5 && ` and ${whole(sensors.length - 5)} more`];
  const detail = "The intervals allow for it. Check the meters, or raise their sigmas in the plant file.";
  return notice(stateLook("widened"), plant.variableOf.get(sensors[0][0]), sentence, detail);
}

function imbalanceNotice(plant) {
  const cause = plant.diagnosis ? "No fault explains it so far." : "Diagnosis is off, so no cause is looked for.";
  const detail = `${cause} Values may lie outside their intervals.`;
  return notice(stateLook("imbalance"), null, "The readings disagree with the balances", detail);
}

/** Why readings are refused, in the daemon's words. They matter most when there is no result to show. */
export function refusalNotices({ refused, stall }) {
  const word = (cause) => (cause.startsWith("clock") ? "Clock" : cause === "late" ? "Late" : "Refused");
  return [
    stall && notice({ tone: "alarm", word: "Stalled" }, null, "The plant is not ready", stall),
    refused.map(({ cause, text, remedy, command }) => notice({ tone: "out", word: word(cause) }, null, text, [remedy, command && html("code", {}, command)])),
  ];
}

export function newestFirst(faults) {
  return faults.toSorted((a, b) => Date.parse(b.since) - Date.parse(a.since));
}

export function noticeCount(result) {
  const [faults, out] = [result.faults.length, sensorsOut(result).length];
  return [faults && counted(faults, "fault"), out && `${counted(out, "sensor")} out`].filter(Boolean).join(", ");
}

export function notices({ summary, plant, result }, clock) {
  const out = result.status === "stale" ? [] : sensorsOut(result);
  const widened = Object.entries(result.sensors).filter(([, { widening }]) => widening >= WIDENED);
  const makers = [
    result.status === "stale" && (() => notice({ tone: "alarm", word: "No data" }, null, "Every sensor is silent", "Check the gateway and the bus.")),
    result.status === "failed" && (() => notice({ tone: "alarm", word: "No solution" }, null, "The last scan could not be reconciled", result.reason)),
    ...newestFirst(result.faults).map((fault) => () => faultNotice(plant, result, fault, clock)),
    summary.disagrees && (() => imbalanceNotice(plant)),
    ...out.map((sensor) => () => outNotice(plant, result, sensor)),
    widened.length && (() => widenedNotice(plant, widened.sort(([, a], [, b]) => b.widening - a.widening))),
  ].filter(Boolean);
  if (!makers.length) {
    const words = plant.diagnosis ? "No fault, and every sensor is reporting." : "Every sensor is reporting. Diagnosis is off, so no fault is looked for.";
    return html("li", { class: "all-well" }, sign("good"), words);
  }
  const more = makers.length - MOST_NOTICES;
  return [
    makers.slice(0, MOST_NOTICES).map((make) => make()),
    more > 0 && html("li", { class: "remark" }, `The table lists ${whole(more)} more.`),
  ];
}

/** The faults that have ended, newest first: what an operator who has just come in has missed. */
export function pastFaults(plant, history, clock) {
  const ended = history.faults.filter(({ until }) => until).reverse();
  return ended.map((episode) =>
    html("li", {}, `${clock.brief(episode.since)} to ${clock.brief(episode.until)}: `, faultSentence(plant, episode)),
  );
}
