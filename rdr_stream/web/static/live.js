// The live page: polls the API and keeps the panels up to date. The chosen plant and variable live
// in the address, so a view can be bookmarked and Back works.

import { byId, clamp, html, onChoice, show } from "./dom.js";
import { Flowsheet } from "./flowsheet.js";
import { Clock, duration, interval, known } from "./format.js";
import { kpiCards } from "./kpis.js";
import { fetchPlant, fetchPlants, fetchTrend } from "./live-api.js";
import { byUrgency, plantCount, plantList, plantLook } from "./live-plants.js";
import { newestFirst, noticeCount, notices, oldDataWarning, pastFaults, refusalNotices, sensorsOut, summaryTiles } from "./live-status.js";
import { SENSOR_COLUMNS, basisOf, sensorRows } from "./live-table.js";
import { Table } from "./table.js";
import { BalanceSheet } from "./totals.js";
import { TrendChart } from "./trend.js";
import { badge, described, nameOf, sign } from "./words.js";

const POLL = 1000;

const clock = new Clock({ utc: false });
const chart = new TrendChart(byId("trend"), clock, clamp(Math.round(0.39 * innerHeight), 330, 560));
const flowsheet = new Flowsheet(byId("flowsheet"), chooseVariable);
const sheet = new BalanceSheet(byId("totals"), clock, chooseVariable);
const table = new Table(byId("sensors"), byId("search"), {
  label: "Sensors and variables",
  columns: SENSOR_COLUMNS,
  sorted: 1,
  choose: chooseVariable,
});

let plants = [];
let view = null;
let lastContact = Date.now();
let newestUpdate = 0;
let timer = null;

function chosen(key) {
  return new URLSearchParams(location.hash.slice(1)).get(key);
}

function chooseVariable(variable) {
  chooseTrend({ variable });
}

function chooseTrend(choice) {
  location.hash = new URLSearchParams({ plant: view.plant.name, ...choice });
  byId("trend").scrollIntoView({ block: "nearest", behavior: "smooth" });
}

/** Until the user chooses, the trend shows what most needs attention. */
function variableToShow({ plant, result }) {
  if (plant.units.has(chosen("variable"))) return chosen("variable");
  const [suspect] = newestFirst(result.faults).flatMap((fault) => plant.suspects(fault));
  const [out] = sensorsOut(result).map(([tag]) => plant.variableOf.get(tag));
  const shown = view?.plant === plant ? view.variable : undefined;
  return suspect?.variable ?? out ?? shown ?? plant.sensors[0].variable;
}

async function fetchView(listed) {
  const wanted = chosen("plant") ?? view?.plant.name;
  const summary = listed.find(({ name }) => name === wanted) ?? (chosen("plant") ? null : byUrgency(listed)[0]);
  if (!summary) return null;
  const fresh = await fetchPlant(summary, view);
  if (!fresh.result) return fresh;
  const variable = variableToShow(fresh);
  const kpi = fresh.plant.kpis.find(({ name }) => name === chosen("kpi"));
  const unchanged = fresh.result === view?.result && variable === view.variable && kpi === view.kpi;
  return { ...fresh, variable, kpi, trend: unchanged ? view.trend : await fetchTrend(fresh.plant, variable, kpi?.name) };
}

async function update() {
  const thisUpdate = ++newestUpdate;
  const started = performance.now();
  clearTimeout(timer);
  try {
    const listed = await fetchPlants();
    const fresh = await fetchView(listed);
    if (thisUpdate !== newestUpdate) return;
    const changed = fresh?.trend !== view?.trend;
    [plants, view, lastContact] = [listed, fresh, Date.now()];
    drawPlants();
    drawHeading();
    if (changed && view?.result) drawPlant();
  } catch (error) {
    if (thisUpdate === newestUpdate) drawLostContact(error);
  } finally {
    // A large plant, a busy daemon or a hidden tab is asked less often.
    const pause = document.hidden ? 10 * POLL : Math.min(Math.max(POLL, 3 * (performance.now() - started)), 5 * POLL);
    if (thisUpdate === newestUpdate) timer = setTimeout(update, pause);
  }
}

function warn(text) {
  show(byId("warning"), text && html("p", {}, sign("alarm"), text));
  document.body.classList.toggle("old", Boolean(text));
}

function drawStatus(name, look) {
  show(byId("title"), nameOf(name));
  show(byId("status"), look && badge(look));
  document.title = `${look ? `${look.word} · ` : ""}${name} · rdr-stream`;
}

function drawLostContact(error) {
  const cause = error instanceof TypeError || error instanceof DOMException ? "" : ` (${error.message})`;
  const silence = duration((Date.now() - lastContact) / 1000);
  const age = view?.result ? `The values below are old: they are from ${clock.brief(view.result.time)}.` : "";
  warn(`No contact with the daemon for ${silence}${cause}. ${age}`);
  drawStatus(view?.plant.name ?? "No plant", { tone: "alarm", word: "No contact" });
  show(byId("updated"));
}

function drawPlants() {
  byId("plants").hidden = plants.length < (view ? 2 : 1);
  byId("plant-search").hidden = plants.length < 10;
  show(byId("plant-count"), plantCount(plants));
  show(byId("plant-list"), plantList(plants, view?.plant.name, byId("plant-search").value));
}

function drawHeading() {
  const summary = view?.summary;
  drawStatus(summary?.name ?? chosen("plant") ?? "No plant", summary && plantLook(summary));
  warn(summary && oldDataWarning(summary, clock));
  show(byId("updated"), summary?.time && `Last scan ${clock.brief(summary.time)} ${clock.zone}`);
  byId("refused").hidden = !summary?.stall && !summary?.refused.length;
  show(byId("refusals"), summary && refusalNotices(summary));
  byId("panels").hidden = !view?.result;
  byId("waiting").hidden = Boolean(view?.result);
  const absent = `This worker is not running ${chosen("plant") ? "that" : "any"} plant now. Another worker of its group may be.`;
  show(byId("waiting"), view ? "No scan has closed yet. Results appear here as soon as readings arrive." : absent);
}

function drawPlant() {
  const { plant, result, history, variable, kpi } = view;
  show(byId("tiles"), summaryTiles(view));
  show(byId("notice-count"), noticeCount(result));
  show(byId("notices"), notices(view, clock));
  const past = pastFaults(plant, history, clock);
  byId("past").hidden = !past.length;
  show(byId("past-title"), `Faults that have ended (${past.length})`);
  show(byId("past-faults"), past);
  table.show(sensorRows(plant, result, history), kpi ? null : variable);
  byId("kpis").hidden = !plant.kpis.length;
  show(byId("kpi-list"), kpiCards(plant, (name) => result.kpis?.[name], kpi?.name));
  sheet.show(plant, history.totals);
  drawTrend();
  const marks = plant.marks(result.faults, sensorsOut(result));
  flowsheet.show(plant, { chosen: variable, marks, valueOf: (name) => result.variables[name].value, remark: "Reconciled values." });
}

function drawTrend() {
  const { plant, result, history, variable, kpi, trend } = view;
  const { name, description, unit } = kpi ?? { name: variable, description: plant.aboutVariable(variable), unit: plant.units.get(variable) };
  const estimate = (kpi ? result.kpis?.[name] : result.variables[name]) ?? {};
  show(byId("trend-title"), "Trend of ", described(name, description));
  show(byId("trend-value"), known(estimate.value) ? interval(estimate, unit) : "unknown");
  show(byId("trend-basis"), kpi ? (estimate.reason ?? "Worked out from the reconciled values.") : basisOf(plant, result, name));
  chart.show({ ...trend, title: name, faults: kpi ? [] : plant.faultsOn(name, history.faults) });
}

onChoice(byId("kpi-list"), "data-kpi", (kpi) => chooseTrend({ kpi }));
onChoice(byId("plant-list"), "data-plant", (plant) => (location.hash = new URLSearchParams({ plant })));
onChoice(byId("notices"), "data-choice", chooseVariable);
byId("plant-search").addEventListener("input", drawPlants);
addEventListener("hashchange", update);
document.addEventListener("visibilitychange", update);
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  byId("search").focus();
});
update();
