// The report: draws the findings that are embedded in its own file.

import { byId, onChoice, show } from "./dom.js";
import { Flowsheet } from "./flowsheet.js";
import { Clock, NOTHING, counted, duration, percent, whole } from "./format.js";
import { kpiCards } from "./kpis.js";
import { Plant } from "./plant.js";
import { drawAudit } from "./report-audit.js";
import { BALANCE_COLUMNS, SUSPECT_COLUMNS, balanceRows, faultColumns, faultRows, suspectRows } from "./report-tables.js";
import { Table } from "./table.js";
import { drawTimeline, timelineLanes } from "./timeline.js";
import { BalanceSheet } from "./totals.js";
import { TrendChart } from "./trend.js";
import { nameOf, tile } from "./words.js";

function summaryTiles(report) {
  const seconds = (Date.parse(report.end.at(-1)) - Date.parse(report.start[0])) / 1000;
  const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
  const lasting = report.faults.filter(({ until }) => !until).length;
  const { passed, run } = report.global_tests;
  const { failed = 0, degraded = 0, stale = 0 } = report.statuses;
  return [
    tile("Scans", whole(report.scans), `over ${duration(seconds)}`),
    report.plant.diagnosis
      ? tile("Faults", whole(sum(report.faults, ({ count }) => count)), `${whole(lasting)} in force at the end`)
      : tile("Faults", NOTHING, "diagnosis was off"),
    tile("Outliers", whole(sum(report.sensors, ({ outliers }) => outliers)), `among ${counted(report.sensors.length, "sensor")}`),
    tile("Degraded", percent((degraded + stale) / report.scans), "of scans: fault or sensor out"),
    tile("Global test passed", run ? percent(passed / run) : NOTHING, run ? "of scans; 95% is normal" : "nothing to test"),
    tile("No solution", whole(failed), report.first_failure ?? "scans"),
  ];
}

function spanRemark(report) {
  return report.span > 1 ? `Each point spans ${whole(report.span)} scans, and shows their extremes.` : "Each point is one scan.";
}

/** The ranking, the trend and the flowsheet, which share one chosen variable. */
function drawInstruments(plant, report, clock) {
  const rows = suspectRows(plant, report);
  const trends = new Map(report.trends.map((trend) => [trend.variable, trend]));
  const means = new Map(plant.variables.map(({ name }, at) => [name, report.means[at]]));
  const out = rows.filter(({ look }) => look.tone === "out").map(({ tag }) => [tag, "gaps"]);
  const marks = plant.marks(report.faults, out);
  const choose = (variable) => {
    draw(variable);
    byId("trend").scrollIntoView({ block: "nearest", behavior: "smooth" });
  };
  const options = { label: "Suspect instruments", columns: SUSPECT_COLUMNS, sorted: 1, choose };
  const table = new Table(byId("suspects"), byId("suspect-search"), options);
  const chart = new TrendChart(byId("trend"), clock);
  const flowsheet = new Flowsheet(byId("flowsheet"), choose);

  function draw(variable) {
    const [trend, unit] = [trends.get(variable), plant.units.get(variable)];
    table.show(rows, variable);
    flowsheet.show(plant, { chosen: variable, marks, valueOf: (name) => means.get(name), remark: "Means over the run." });
    show(byId("trend-title"), "Trend of ", nameOf(variable), unit && `, in ${unit}`);
    const about = plant.aboutVariable(variable);
    show(byId("trend-remark"), about && `${about}. `, spanRemark(report));
    if (!trend) return chart.showMessage(`To keep the file small, it holds only the ${whole(trends.size)} highest-ranked trends.`);
    const faults = plant.faultsOn(variable, report.faults);
    chart.show({ ...trend, time: report.start, span: report.span, title: variable, faults });
  }

  draw(rows[0].choice);
  return choose;
}

function drawKpis(plant, report, clock) {
  byId("kpis").hidden = false;
  const found = new Map(report.kpis.map((kpi) => [kpi.name, kpi]));
  const chart = new TrendChart(byId("kpi-trend"), clock, 220);
  const draw = (name) => {
    const { unit } = plant.kpis.find((kpi) => kpi.name === name);
    show(byId("kpi-list"), kpiCards(plant, (each) => found.get(each), name));
    show(byId("kpi-title"), "Trend of ", nameOf(name), unit && `, in ${unit}`);
    chart.show({ ...found.get(name).trend, sensors: [], time: report.start, span: report.span, title: name });
  };
  onChoice(byId("kpi-list"), "data-kpi", draw);
  draw(plant.kpis[0].name);
}

function drawFaults(plant, report, clock, choose) {
  drawTimeline(byId("timeline"), timelineLanes(plant, report), report, clock, choose);
  byId("fault-search").hidden = report.faults.length < 10;
  if (!report.faults.length) return;
  const options = { label: "Faults", columns: faultColumns(plant, clock), sorted: 1, choose };
  new Table(byId("faults"), byId("fault-search"), options).show(faultRows(plant, report), null);
}

function drawBalances(plant, report, clock) {
  const rows = balanceRows(plant, report);
  const chart = new TrendChart(byId("imbalance"), clock);
  const options = { label: "Imbalance", columns: BALANCE_COLUMNS, sorted: 1, choose: draw };
  const table = new Table(byId("balances"), byId("balance-search"), options);

  function draw(choice) {
    const row = rows.find((each) => each.choice === choice);
    table.show(rows, choice);
    show(byId("imbalance-title"), "Imbalance", row && [": ", nameOf(row.name), row.unit && `, in ${row.unit}`]);
    show(byId("imbalance-remark"), spanRemark(report));
    if (!row) return chart.showMessage("The plant has no balance to close.");
    if (!row.trend) return chart.showMessage("To keep the file small, it holds trends only for the worst balances.");
    chart.show({ ...row.trend, time: report.start, span: report.span, title: `the imbalance of ${row.name}` });
  }

  draw(rows[0]?.choice);
}

function drawReport(report) {
  byId(report.scans ? "findings" : "no-scans").hidden = false;
  if (!report.scans) return;
  const plant = new Plant(report.plant);
  const clock = new Clock({ utc: true });
  const period = `${clock.full(report.start[0])} to ${clock.full(report.end.at(-1))} ${clock.zone}`;
  show(byId("period"), `${period} · method ${plant.method}, horizon ${plant.horizon}`);
  show(byId("tiles"), summaryTiles(report));
  if (plant.kpis.length) drawKpis(plant, report, clock);
  const choose = drawInstruments(plant, report, clock);
  const dropped = report.periods > report.totals.length ? `The report holds the last ${whole(report.totals.length)} of ${whole(report.periods)} periods.` : "";
  new BalanceSheet(byId("totals"), clock, choose).show(plant, report.totals, dropped);
  drawFaults(plant, report, clock, choose);
  if (report.audit) drawAudit(report, clock);
  drawBalances(plant, report, clock);
}

drawReport(JSON.parse(byId("data").textContent));
