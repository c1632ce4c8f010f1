// Gives the items of a layered network their places, with links as level as the columns allow.

import { clamp } from "./dom.js";

const MARGIN = 22;
const PORT_GAP = 13;

/** Sets `x` and `y` (the centre), `width` and `height` on each item. Returns the drawing's size. */
export function placeItems(columns, links, widthOf, room) {
  for (const item of columns.flat()) {
    const ports = Math.max(item.left.length, item.right.length);
    item.width = item.balance || item.stream ? widthOf(item) : 0;
    item.height = item.balance ? Math.max(38, PORT_GAP * (ports + 1)) : item.stream ? 34 : 0;
    item.y = 0;
  }
  const widths = columns.map((column) => Math.max(...column.map(({ width }) => width)));
  const spare = room - 2 * MARGIN - widths.reduce((sum, width) => sum + width, 0);
  // Links that cross need more room to be told apart.
  const crowd = Math.max(...columns.map((column) => column.flatMap(({ left }) => left).length));
  const gap = clamp(spare / (columns.length - 1), 28, clamp(12 * crowd, 90, 320));
  let x = MARGIN;
  columns.forEach((column, at) => {
    for (const item of column) Object.assign(item, { x: x + widths[at] / 2, reach: widths[at] / 2 });
    x += widths[at] + gap;
    stack(column, column.map(() => 0));
  });
  for (let round = 0; round < 40; round++) {
    for (const column of round % 2 ? columns.toReversed() : columns) stack(column, column.map(levelWithNeighbours));
  }
  const runs = longRuns(links);
  // A run that has moved aside makes room for its neighbours.
  for (const run of [...runs, ...runs, ...runs]) straighten(run, columns);
  const items = columns.flat();
  const top = Math.min(...items.map(({ y, height }) => y - height / 2)) - MARGIN;
  for (const item of items) item.y = Math.round(item.y - top);
  return { width: x - gap + MARGIN, height: Math.max(...items.map(({ y, height }) => y + height / 2)) + MARGIN };
}

/** How far from an item's centre its link to `other` leaves. A balance spreads its links out. */
export function portOffset(item, other) {
  if (!item.balance) return 0;
  const side = (other.column < item.column ? item.left : item.right).toSorted((a, b) => a.row - b.row);
  return (side.indexOf(other) - (side.length - 1) / 2) * PORT_GAP;
}

function levelWithNeighbours(item) {
  const heights = [...item.left, ...item.right].map((other) => other.y + portOffset(other, item) - portOffset(item, other));
  return heights.length ? heights.reduce((sum, y) => sum + y, 0) / heights.length : item.y;
}

/** For each stream from one balance to one other, its label and the bends on either side. */
function longRuns(links) {
  const runs = new Map();
  for (const { stream, path } of links) runs.set(stream, [...(runs.get(stream) ?? []), ...path]);
  return [...runs]
    .filter(([{ from, to }]) => from.length + to.length <= 2)
    .map(([, items]) => [...new Set(items)].filter(({ balance }) => !balance).sort((a, b) => a.column - b.column))
    .filter((run) => run.length > 1);
}

/** Make a run level for as long as its neighbours allow, in place of a stair with a step a column. */
function straighten(run, columns) {
  const stretches = [];
  for (const item of run) {
    const column = columns.find((each) => each[item.row] === item);
    const [above, below] = [column[item.row - 1], column[item.row + 1]];
    const low = above ? above.y + spacing(above, item) : -Infinity;
    const high = below ? below.y - spacing(item, below) : Infinity;
    const last = stretches.at(-1);
    if (last && Math.max(last.low, low) <= Math.min(last.high, high) + 0.5) {
      Object.assign(last, { low: Math.max(last.low, low), high: Math.min(last.high, high) }).items.push(item);
    } else {
      stretches.push({ low, high, items: [item] });
    }
  }
  for (const { low, high, items } of stretches) {
    const level = clamp(items.reduce((sum, { y }) => sum + y, 0) / items.length, low, high);
    for (const item of items) item.y = level;
  }
}

/** From centre to centre. Each box keeps room above it for the name of a fault. */
function spacing(above, below) {
  return (above.height + below.height) / 2 + (below.height ? 19 : 13);
}

/** Put a column's items as near to `wanted` as their order and sizes allow (pool adjacent violators). */
function stack(column, wanted) {
  const offsets = [0];
  column.slice(1).forEach((item, at) => offsets.push(offsets[at] + spacing(column[at], item)));
  const pools = [];
  wanted.forEach((y, at) => {
    let pool = { sum: y - offsets[at], size: 1 };
    while (pools.length && pools.at(-1).sum / pools.at(-1).size > pool.sum / pool.size) {
      const { sum, size } = pools.pop();
      pool = { sum: sum + pool.sum, size: size + pool.size };
    }
    pools.push(pool);
  });
  const shifts = pools.flatMap(({ sum, size }) => Array(size).fill(sum / size));
  column.forEach((item, at) => (item.y = shifts[at] + offsets[at]));
}
