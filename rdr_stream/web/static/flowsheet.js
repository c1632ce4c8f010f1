// The flowsheet, drawn from a plant's nodes, or a diagram of which variables its equations join.

import { clamp, html, onChoice, onWidthChange, show, svg, textWidth, walkWithArrows } from "./dom.js";
import { counted, known, number, shortened, withUnit } from "./format.js";
import { layered } from "./layers.js";
import { equationNetwork, nodeNetwork } from "./network.js";
import { placeItems, portOffset } from "./placement.js";
import { stateLook } from "./words.js";

const LONGEST_NAME = 18;
const SMALLEST_ZOOM = 0.75;

export class Flowsheet {
  #plant = null;
  #state = null;
  #networks = null;
  #view = null;
  #layout = null;

  constructor(container, choose) {
    this.heading = html("header");
    this.sheet = html("div", { class: "sheet" });
    container.append(this.heading, this.sheet);
    onChoice(this.sheet, "data-choice", choose);
    onChoice(this.heading, "data-view", (view) => {
      [this.#view, this.#layout] = [view, null];
      this.#draw();
    });
    walkWithArrows(this.sheet, "[role=button]");
    onWidthChange(this.sheet, () => this.#draw());
  }

  /** `state` is { chosen, marks, valueOf(variable), remark }, with marks as Plant.marks gives them. */
  show(plant, state) {
    const moved = plant !== this.#plant || state.chosen !== this.#state.chosen;
    if (plant !== this.#plant) {
      const networks = [["Flowsheet", nodeNetwork(plant)], ["Equations", equationNetwork(plant)]];
      this.#networks = new Map(networks.filter(([, { streams }]) => streams.size));
      [this.#view] = this.#networks.keys();
      this.#layout = null;
    }
    [this.#plant, this.#state] = [plant, state];
    if (moved) this.#follow(state.chosen);
    this.#draw();
    if (moved) this.#scrollToChosen();
  }

  /** Turn to the view that has the variable, and in a large plant to its surroundings. */
  #follow(variable) {
    const views = [this.#view, ...this.#networks.keys()];
    const view = views.find((each) => this.#networks.get(each)?.streams.has(variable));
    if (!view) return;
    if (view !== this.#view || !this.#layout?.part.whole) this.#layout = null;
    this.#view = view;
  }

  #scrollToChosen() {
    const chosen = this.sheet.querySelector("[aria-current]")?.getBoundingClientRect();
    if (!chosen) return;
    const frame = this.sheet.getBoundingClientRect();
    const [left, top] = [chosen.left - frame.left, chosen.top - frame.top];
    const [spareWidth, spareHeight] = [frame.width - chosen.width, frame.height - chosen.height];
    const inView = left >= 0 && left <= spareWidth && top >= 0 && top <= spareHeight;
    if (!inView || !this.#layout.part.whole) this.sheet.scrollBy(left - spareWidth / 2, top - spareHeight / 2);
  }

  #draw() {
    const network = this.#networks?.get(this.#view);
    if (!network) return;
    if (!this.#layout) {
      const part = network.around(this.#state.chosen);
      this.#layout = { part, ...layered(part) };
    }
    const { part, columns, links } = this.#layout;
    const room = this.sheet.clientWidth;
    const { width, height } = placeItems(columns, links, (item) => this.#widthOf(item), room);
    const zoom = clamp(room / width, SMALLEST_ZOOM, 1);
    const items = columns.flat();
    const tabStop = part.streams.find(({ name }) => name === this.#state.chosen) ?? part.streams[0];
    const drawing = svg(
      "svg",
      { viewBox: `0 0 ${width} ${height}`, width: Math.floor(width * zoom), height: Math.ceil(height * zoom) },
      this.#pipes(links, network.directed),
      items.map((item) => item.balance && this.#balance(item, network.directed, part)),
      items.map((item) => item.stream && this.#stream(item, part, item.stream === tabStop)),
    );
    show(this.sheet, drawing);
    show(this.heading, this.#title(network, part));
  }

  #title(network, part) {
    const noun = network.directed ? "node" : "equation";
    const shown = `${part.balances.length} of ${counted(network.balances.length, noun)}`;
    const remark = [
      this.#state.remark,
      part.streams.some(({ name }) => !this.#plant.tagsOf.get(name).length) && " A dashed box has no sensor.",
      !part.whole && ` ${shown}, around the chosen variable. More lies beyond each “…”.`,
    ];
    const views = [...this.#networks.keys()].map((view) =>
      html("button", { "data-view": view, "aria-pressed": String(view === this.#view) }, view),
    );
    return [
      html("h2", {}, this.#view),
      html("p", { class: "remark" }, remark),
      views.length > 1 && html("div", { class: "switch" }, views),
    ];
  }

  #widthOf({ balance, stream }) {
    const name = textWidth(shortened((balance ?? stream).name, LONGEST_NAME), "600 12px");
    if (balance && !balance.stock) return Math.max(32, 18 + name);
    const variable = balance?.stock ?? stream.name;
    // Room for any usual value, so that the drawing keeps still.
    const readings = [0.8888, this.#state.valueOf(variable)].map((value) => this.#reading(variable, value));
    return 12 + Math.max(name, ...readings.map((reading) => textWidth(reading, "11px")));
  }

  #reading(variable, value) {
    const unit = this.#plant.units.get(variable);
    return known(value) ? withUnit(number(value), unit && shortened(unit, 8)) : "?";
  }

  #pipes(links, directed) {
    const flow = ({ stream }) => Math.abs(this.#state.valueOf(stream.name) ?? 0);
    const greatest = Math.max(...links.map(flow)) || 1;
    // Flows in different units cannot be compared by their numbers.
    const toScale = directed && new Set(links.map(({ stream }) => this.#plant.units.get(stream.name))).size === 1;
    const isChosen = ({ stream }) => stream.name === this.#state.chosen;
    return links.toSorted((a, b) => isChosen(a) - isChosen(b)).map((link) => {
      const { path, backward } = link;
      const thickness = toScale ? (1.2 + 2.8 * Math.sqrt(flow(link) / greatest)).toFixed(1) : directed ? 2 : 1.4;
      const pointed = directed && !(backward ? path[0] : path.at(-1)).goesOn;
      const { line, head } = route(path, backward, pointed);
      return svg(
        "g",
        { class: isChosen(link) ? "pipe chosen" : "pipe" },
        directed && svg("path", { class: "casing", d: line }),
        svg("path", { class: "line", d: line, "stroke-width": thickness }),
        head && svg("path", { class: "head", d: head }),
      );
    });
  }

  #balance(item, isNode, part) {
    const { name, in: inflows, out: outflows, stock } = item.balance;
    const state = this.#state.marks.nodes.get(name);
    const hidden = part.whole ? 0 : inflows.length + outflows.length - item.left.length - item.right.length;
    return svg(
      "g",
      { class: `node ${state ? stateLook(state).tone : ""}`, transform: `translate(${item.x},${item.y})`, "data-choice": stock },
      svg("title", {}, `${stock ? "Tank" : isNode ? "Node" : "Equation"} ${[name, item.balance.description].filter(Boolean).join(", ")}`),
      boxOf(item, stock ? 14 : 7),
      svg("text", { class: "name", y: stock ? -3 : 4 }, shortened(name, LONGEST_NAME)),
      stock && svg("text", { class: "value", y: 11 }, this.#reading(stock, this.#state.valueOf(stock))),
      hidden > 0 && svg("text", { class: "tick", y: item.height / 2 + 13 }, `… ${hidden} more`),
      state && markOf(item, state),
    );
  }

  #stream(item, part, isTabStop) {
    const { name, from, to } = item.stream;
    const reading = this.#reading(name, this.#state.valueOf(name));
    const state = this.#state.marks.variables.get(name);
    const tone = state ? stateLook(state).tone : this.#plant.tagsOf.get(name).length ? "" : "unmeasured";
    const cut = !part.whole && from.length + to.length > item.left.length + item.right.length;
    return svg(
      "g",
      {
        class: `stream ${tone}`,
        transform: `translate(${item.x},${item.y})`,
        role: "button",
        tabindex: isTabStop ? 0 : -1,
        "data-choice": name,
        "aria-current": name === this.#state.chosen && "true",
      },
      svg("title", {}, `${[name, this.#plant.aboutVariable(name)].filter(Boolean).join(", ")}: ${reading}${state ? `, ${stateLook(state).word}` : ""}`),
      boxOf(item, 4),
      svg("text", { class: "name", y: -3 }, shortened(name, LONGEST_NAME)),
      svg("text", { class: "value", y: 11 }, reading),
      cut && svg("text", { class: "name", x: (item.left.length ? 1 : -1) * (item.width / 2 + 10), y: 1 }, "…"),
      state && markOf(item, state),
    );
  }
}

function boxOf({ width, height }, rx) {
  return svg("rect", { x: -width / 2, y: -height / 2, width, height, rx });
}

function markOf({ height }, state) {
  const { sign, word } = stateLook(state);
  return svg("text", { class: "mark", y: -height / 2 - 5 }, `${sign} ${word}`);
}

/** A link runs level through each column and curves between them. */
function route(path, backward, pointed) {
  const [first, last] = [path[0], path.at(-1)];
  const level = (at, other) => path[at].y + portOffset(path[at], path[other]);
  const [startX, endX] = [first.x + first.width / 2, last.x - last.width / 2];
  const [startRoom, endRoom] = [pointed && backward ? 7 : 0, pointed && !backward ? 7 : 0];
  let line = `M${startX + startRoom},${level(0, 1)}`;
  for (let at = 1; at < path.length; at++) {
    const left = path[at - 1].x + path[at - 1].reach + (at === 1 ? startRoom : 0);
    const right = path[at].x - path[at].reach - (path[at] === last ? endRoom : 0);
    const [middle, from, to] = [(left + right) / 2, level(at - 1, at), level(at, at - 1)];
    line += `H${left}C${middle},${from} ${middle},${to} ${right},${to}`;
  }
  const end = path.length - 1;
  const head = backward ? `M${startX},${level(0, 1)}l8,-5v10z` : `M${endX},${level(end, end - 1)}l-8,-5v10z`;
  return { line: `${line}H${endX - endRoom}`, head: pointed && head };
}
