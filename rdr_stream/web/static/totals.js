// The balance sheet of a shift or a day: what each node took in, gave out and kept, and each total.

import { html, show } from "./dom.js";
import { NOTHING, Z95, known, number, percent, signed } from "./format.js";
import { Table, numeric } from "./table.js";
import { described, offsetText } from "./words.js";

const halfOf = ({ sigma }) => (known(sigma) ? Z95 * sigma : null);
const nameColumn = (title) => ({ title, sortBy: ({ rank }) => rank, cell: ({ name, about }) => described(name, about) });
const unitColumn = { title: "Unit", className: "optional", sortBy: ({ unit }) => unit, cell: ({ unit }) => html("bdi", {}, unit) };
const amountColumn = (title, hint, key, write = number) => numeric(title, hint, (row) => row[key], (row) => write(row[key], halfOf(row), 5));

const NODE_COLUMNS = [
  nameColumn("Node"),
  unitColumn,
  amountColumn("In", "Reconciled", "inflow"),
  amountColumn("Out", "Reconciled", "outflow"),
  amountColumn("Stock", "The change of its stock", "change", signed),
  amountColumn("Loss", "In less out less the stock's change: zero unless the meters' errors cannot explain it", "loss"),
  numeric(
    "By the meters",
    "The same loss from the raw readings, with its 95% interval; bold where their errors do not explain it",
    ({ imbalance, sigma }) => (known(imbalance) && sigma ? Math.abs(imbalance) / sigma : null),
    ({ imbalance, sigma }) => offsetText({ offset: imbalance, offset_sigma: sigma }),
  ),
];

const TOTAL_COLUMNS = [
  nameColumn("Flow or stock"),
  unitColumn,
  numeric("Total", "For a stock, at the start and at the end", (row) => row.value ?? row.closing, (row) => {
    const write = (value) => number(value, halfOf(row), 5);
    return html("b", {}, "closing" in row ? `${write(row.opening)} → ${write(row.closing)}` : write(row.value));
  }),
  numeric("± 95%", null, halfOf, (row) => number(halfOf(row), halfOf(row))),
  numeric("Had data", "The share of the period", ({ coverage }) => coverage, ({ coverage }) => (known(coverage) ? percent(coverage) : NOTHING), true),
];

export class BalanceSheet {
  #plant = null;
  #totals = [];
  #chosen = null;

  constructor(container, clock, choose) {
    Object.assign(this, { container, clock });
    this.remark = html("p", { class: "remark" });
    this.picker = html("select", { "aria-label": "Period" });
    const search = html("input", { type: "search", placeholder: "Search the sheet", "aria-label": "Search the balance sheet" });
    const [left, right] = [html("div"), html("div")];
    container.append(html("header", {}, html("h2", {}, "Balance sheet"), this.picker, this.remark, search), html("div", { class: "halves" }, left, right));
    this.nodes = new Table(left, search, { label: "Nodes", columns: NODE_COLUMNS, sorted: 0, choose });
    this.flows = new Table(right, search, { label: "Totals", columns: TOTAL_COLUMNS, sorted: 0, choose });
    this.picker.addEventListener("change", () => {
      this.#chosen = this.picker.value;
      this.#draw();
    });
  }

  /** `totals` are as in results, oldest first. */
  show(plant, totals, note = "") {
    [this.#plant, this.#totals, this.note] = [plant, totals.toReversed(), note];
    this.container.hidden = !totals.length;
    if (totals.length) this.#draw();
  }

  #label({ period, start, end }) {
    const [from, to] = [start, end].map((time) => this.clock.full(time).slice(0, 16));
    return `${period}: ${from} to ${to}`;
  }

  #draw() {
    const plant = this.#plant;
    const total = this.#totals.find((each) => this.#label(each) === this.#chosen) ?? this.#totals[0];
    show(this.picker, this.#totals.map((each) => html("option", { value: this.#label(each) }, this.#label(each))));
    this.picker.value = this.#label(total);
    show(this.remark, `${this.clock.zone}. ${percent(total.coverage)} of it had data. ${this.note}`);
    const rows = (entries, aboutOf, choiceOf) =>
      entries.map(([name, figures], rank) => ({ ...figures, name, rank, about: aboutOf(name), id: String(rank), choice: choiceOf(name), text: name }));
    const nodeOf = (name) => plant.nodeNamed.get(name);
    const variables = [total.variables, total.stocks].flatMap(Object.entries).filter(([name]) => plant.units.has(name));
    const kpis = rows(Object.entries(total.kpis), (name) => plant.kpis.find((kpi) => kpi.name === name)?.description, () => null);
    this.nodes.show(rows(Object.entries(total.nodes), (name) => nodeOf(name)?.description, (name) => nodeOf(name)?.stock ?? nodeOf(name)?.in[0]), false);
    const flows = rows(variables, (name) => plant.aboutVariable(name), (name) => name);
    this.flows.show([...kpis, ...flows].map((row, rank) => ({ ...row, rank, id: String(rank) })), false);
  }
}
