// The report's audit: what the log says of each meter, and our error beside classical least squares.

import { byId, html, show } from "./dom.js";
import { NOTHING, counted, duration, known, number, percent, whole, withUnit } from "./format.js";
import { ScatterChart } from "./scatter.js";
import { Table, numeric } from "./table.js";
import { TrendChart } from "./trend.js";
import { badge, described, factorText, offsetText, tile } from "./words.js";

const PLOT_HEIGHT = 240;
const VERDICT_TONES = { credible: "good", unchecked: "quiet", "no readings": "out", contradicted: "fault", "too small": "fault", suspect: "fault" };

function verdictLook({ verdict, widening, in_fault }) {
  const word = verdict[0].toUpperCase() + verdict.slice(1);
  const more = { "too small": `Sigma too small ${factorText(widening)}`, suspect: `Suspect, ${percent(in_fault)} of scans` };
  return { tone: VERDICT_TONES[verdict], word: more[verdict] ?? word };
}

function lagText(seconds) {
  if (!known(seconds)) return NOTHING;
  return Math.abs(seconds) < 120 ? `${number(seconds, null, 2)} s` : `${seconds < 0 ? "−" : ""}${duration(Math.abs(seconds))}`;
}

function errorRatio({ left_out: tried, sigma }) {
  return tried?.classical_error > 1e-9 * sigma ? tried.error / tried.classical_error : null;
}

const threeDigits = (value) => number(value, null, 3);
const auditColumn = (title, hint, of, text, optional = true) => numeric(title, hint, of, (row) => text(of(row)), optional);

const METER_COLUMNS = [
  { title: "Meter", sortBy: ({ tag }) => tag, cell: ({ tag, description }) => described(tag, description) },
  { title: "Verdict", sortBy: ({ rank }) => rank, cell: (row) => badge(verdictLook(row)) },
  numeric("Sigma", "As the plant file states it, at the mean level", ({ sigma }) => sigma, ({ sigma, unit }) => withUnit(threeDigits(sigma), known(sigma) && unit), true),
  auditColumn("Noise", "The standard deviation of the part of the error that averages away", ({ noise }) => noise, threeDigits),
  numeric("Offset", "How much it reads high, with the 95% interval. Sorts by its size in sigmas.", ({ offset, sigma }) => (known(offset) ? Math.abs(offset) / sigma : null), offsetText, true),
  auditColumn("Lag", "Behind the meters that check it", ({ lag }) => lag, lagText),
  auditColumn("Repeats", "Readings equal to the one before", ({ repeats }) => repeats, percent),
  auditColumn("Spikes", "Unbroken runs of outliers", ({ spikes }) => spikes, whole),
  auditColumn("Our error", "RMS error in predicting its readings from the other meters", (row) => row.left_out?.error, threeDigits),
  auditColumn("Classical", "The same for weighted least squares", (row) => row.left_out?.classical_error, threeDigits),
  auditColumn("Ratio", "Our error over the classical one. Below 1, ours is smaller.", errorRatio, (ratio) => html("b", {}, number(ratio, 0.1)), false),
];

/** A share over all scans of all entries. */
function pooled(entries, key) {
  const sum = (of) => entries.reduce((total, entry) => total + of(entry), 0);
  return entries.length ? sum((entry) => entry.scans * entry[key]) / sum((entry) => entry.scans) : null;
}

function auditTiles({ meters, twins, error_ratio }) {
  const tried = meters.map(({ left_out }) => left_out).filter(Boolean);
  const doubted = meters.filter(({ verdict }) => VERDICT_TONES[verdict] === "fault").length;
  const beside = (entries, key) => [percent(pooled(entries, key)), `classical: ${percent(pooled(entries, `classical_${key}`))}`];
  return [
    tile("Meters in doubt", whole(doubted), `of ${whole(meters.length)}`),
    tile("Error on a meter left out", number(error_ratio, 0.1), "times the classical one"),
    tile("Readings within the interval", ...beside(tried, "within")),
    twins.length > 0 && tile("Twin meters agree", ...beside(twins, "agree")),
  ];
}

function trialRemark({ scans, trial_scans, untried }) {
  if (!trial_scans) return "No meter was left out.";
  const stretch = trial_scans < scans ? ` on the first ${whole(trial_scans)} scans` : "";
  const rest = untried.length ? ` There was no room for ${counted(untried.length, "meter")}.` : "";
  return `Each checked meter was left out${stretch}, and its readings predicted from the others: by this plant's estimator, and by classical least squares.${rest}`;
}

function patternRemark(meter) {
  const { readings, longest_repeat, on_a_line, smallest_step, spikes, spikes_upward, spike_samples, largest_spike } = meter;
  return [
    `${counted(readings, "reading")}${meter.unit ? `, in ${meter.unit}` : ""}.`,
    longest_repeat > 1 && ` Up to ${whole(longest_repeat)} alike in a row, and the smallest step is ${threeDigits(smallest_step)}.`,
    on_a_line >= 0.05 && ` ${percent(on_a_line)} lie on a straight line between their neighbours.`,
    spikes > 0 && ` ${counted(spikes, "spike")}, ${whole(spikes_upward)} upward, of ${counted(spike_samples, "sample")} and up to ${number(largest_spike, null, 2)} σ.`,
  ];
}

export function drawAudit(report, clock) {
  const { outcome, ranked, plots, trial_times } = report.audit;
  byId("audit").hidden = false;
  show(byId("audit-remark"), trialRemark(outcome));
  show(byId("audit-tiles"), auditTiles(outcome));
  const rows = ranked.map((index, rank) => {
    const meter = outcome.meters[index];
    return { ...meter, rank, id: meter.tag, choice: meter.tag, text: `${meter.tag} ${meter.description ?? ""} ${meter.verdict}` };
  });
  const table = new Table(byId("meters"), byId("audit-search"), { label: "Meters", columns: METER_COLUMNS, sorted: 1, choose: draw });
  const [inTime, inTrial] = ["meter-time", "meter-trial"].map((id) => new TrendChart(byId(id), clock, PLOT_HEIGHT));
  const byLevel = new ScatterChart(byId("meter-load"), PLOT_HEIGHT);

  function draw(tag) {
    const meter = rows.find((row) => row.tag === tag);
    const plot = plots[meter.rank];
    table.show(rows, tag);
    show(byId("meter-title"), described(tag, meter.description));
    show(byId("meter-remark"), patternRemark(meter));
    byLevel.show(plot?.level ?? [], plot?.deviation);
    if (!plot) return [inTime, inTrial].forEach((chart) => chart.showMessage("To keep the file small, it holds plots only for the meters in most doubt."));
    const { offset, low, high, deviation, ours, classical } = plot;
    const samples = report.span > 1 ? `Mean of ${whole(report.span)} scans` : "Each scan";
    inTime.show({ time: report.start, title: tag, value: offset, low, high, sensors: [{ measured: deviation }], labels: { value: "Offset", samples } });
    if (!ours) return inTrial.showMessage("It was not left out, or the other meters cannot predict it.");
    inTrial.show({ time: trial_times, title: tag, value: ours, sensors: [{ measured: classical }], labels: { value: "Ours", samples: "Classical" } });
  }

  draw(rows[0].tag);
}
