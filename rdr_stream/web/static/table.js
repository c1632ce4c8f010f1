// A sortable, searchable table. It draws one page of rows, so 10,000 cost little more than 100.

import { clamp, html, onChoice, show, walkWithArrows } from "./dom.js";
import { known, whole } from "./format.js";

const PAGE_ROWS = 100;
const collator = new Intl.Collator("en", { numeric: true });

export function numeric(title, hint, sortBy, cell, optional = false) {
  return { title, hint, sortBy, cell, descending: true, className: optional ? "numeric optional" : "numeric" };
}

/**
 * A column is { title, hint, className, descending, sortBy(row), cell(row) }. A row has a unique `id`,
 * the `choice` that a click on it makes, and the `text` that a search looks through. Rows that
 * sort alike keep the order in which they were given.
 */
export class Table {
  #rows = [];
  #chosen = null;
  #page = 0;

  constructor(container, search, { label, columns, sorted, choose }) {
    Object.assign(this, { search, columns });
    this.sort = { column: sorted, descending: Boolean(columns[sorted].descending) };
    this.table = html("table", { "aria-label": label });
    this.scroller = html("div", { class: "rows" }, this.table);
    this.pager = html("div", { class: "pager" });
    container.append(this.scroller, this.pager);
    search.addEventListener("input", () => this.#turnTo(0));
    onChoice(this.table, "data-column", (column) => this.#sortBy(Number(column)));
    onChoice(this.table, "data-choice", choose);
    onChoice(this.pager, "data-page", (page) => this.#turnTo(Number(page)));
    walkWithArrows(this.table, "tbody button");
  }

  show(rows, chosen) {
    this.#rows = rows;
    this.#chosen = chosen;
    this.#draw();
  }

  #sortBy(column) {
    const again = column === this.sort.column;
    this.sort = { column, descending: again ? !this.sort.descending : Boolean(this.columns[column].descending) };
    this.#turnTo(0);
  }

  #turnTo(page) {
    this.#page = page;
    this.scroller.scrollTop = 0;
    this.#draw();
  }

  #matches() {
    const words = this.search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const { sortBy } = this.columns[this.sort.column];
    const direction = this.sort.descending ? -1 : 1;
    const compare = ([a], [b]) => {
      if (!known(a) || !known(b)) return known(b) - known(a);
      return direction * (typeof a === "string" ? collator.compare(a, b) : a - b);
    };
    return this.#rows
      .filter((row) => words.every((word) => row.text.toLowerCase().includes(word)))
      .map((row) => [sortBy(row), row])
      .sort(compare)
      .map(([, row]) => row);
  }

  #draw() {
    const matches = this.#matches();
    const pages = Math.max(Math.ceil(matches.length / PAGE_ROWS), 1);
    this.#page = clamp(this.#page, 0, pages - 1);
    const first = this.#page * PAGE_ROWS;
    const rows = matches.slice(first, first + PAGE_ROWS);
    const focused = this.table.querySelector("tbody button:focus")?.dataset.id;
    const tabStop = rows.find(({ choice }) => choice === this.#chosen) ?? rows[0];
    const body = rows.map((row) => this.#row(row, row === tabStop));
    show(this.table, html("thead", {}, this.#heading()), html("tbody", {}, body));
    // The focus stays with its row when an update moves the row.
    const moved = this.table.querySelectorAll("tbody button")[rows.findIndex(({ id }) => id === focused)];
    moved?.focus({ preventScroll: true });
    show(this.pager, this.#footer(first, rows.length, matches.length, pages));
  }

  #heading() {
    const cells = this.columns.map(({ title, hint, className }, column) => {
      const order = column === this.sort.column && (this.sort.descending ? "descending" : "ascending");
      const button = html("button", { "data-column": column, title: hint }, title);
      return html("th", { scope: "col", class: className, "aria-sort": order }, button);
    });
    return html("tr", {}, cells);
  }

  #row(row, isTabStop) {
    const [first, ...others] = this.columns;
    const button = html("button", { "data-id": row.id, tabindex: isTabStop ? 0 : -1 }, first.cell(row));
    return html(
      "tr",
      { "data-choice": row.choice, "aria-current": row.choice === this.#chosen && "true" },
      html("th", { scope: "row" }, button),
      others.map(({ className, cell }) => html("td", { class: className }, cell(row))),
    );
  }

  #footer(first, shown, matching, pages) {
    const total = this.#rows.length;
    if (!matching) return total ? "Nothing matches the search." : "There is nothing to list.";
    const count = matching < total ? `${whole(matching)} of ${whole(total)} match` : `${whole(total)} in all`;
    if (pages === 1) return html("span", {}, count);
    const turn = (label, page) => html("button", { "data-page": page, disabled: page < 0 || page >= pages }, label);
    return [
      html("span", {}, `${whole(first + 1)} to ${whole(first + shown)} · ${count}`),
      turn("Previous", this.#page - 1),
      turn("Next", this.#page + 1),
    ];
  }
}
