// Puts a network into columns with few crossings (Sugiyama's method). Balances take the odd
// columns and streams the even ones; a link that passes a column gets a bend in it.

const ATTEMPTS = 40;
const SWEEPS = 6;

/** Returns { columns, links }: items have `left` and `right` neighbours, links a `path` of items. */
export function layered({ balances, streams }) {
  const random = seededRandom();
  let best = null;
  let work = 0;
  // The order is a hard problem, so the best of several tries is taken; fewer in a dense network.
  for (let attempt = 0; attempt < ATTEMPTS && work < 6000; attempt++) {
    const start = alongFlows(attempt ? shuffled(balances, random) : balances, streams);
    const layout = inColumns(depths(downstreamOrder(start, streams), streams), streams);
    const items = layout.columns.flat().length;
    const recycles = layout.links.filter(({ backward }) => backward).length;
    const cost = 3 * untangle(layout.columns) + items + recycles + 2 * layout.columns.length;
    if (!best || cost < best.cost) best = { ...layout, cost };
    work += items;
  }
  return best;
}

/** The same plant must look the same on every screen. */
function seededRandom() {
  let state = 1;
  return () => (state = (state * 48271) % 2147483647);
}

function shuffled(items, random) {
  return items.map((item) => [random(), item]).sort(([a], [b]) => a - b).map(([, item]) => item);
}

function flows(balances, streams) {
  const drawn = new Set(balances);
  return streams
    .flatMap(({ from, to }) => from.flatMap((source) => to.map((target) => [source, target])))
    .filter(([source, target]) => source !== target && drawn.has(source) && drawn.has(target));
}

/** A depth-first order, in which no stream runs backwards unless it closes a loop. */
function alongFlows(balances, streams) {
  const pairs = flows(balances, streams);
  const [seen, order] = [new Set(), []];
  const visit = (balance) => {
    if (seen.has(balance)) return;
    seen.add(balance);
    const sources = pairs.filter(([, target]) => target === balance).map(([source]) => source);
    balances.filter((other) => sources.includes(other)).forEach(visit);
    order.push(balance);
  };
  balances.forEach(visit);
  return order;
}

/** Move each balance to where the fewest of its streams run backwards. */
function downstreamOrder(balances, streams) {
  const order = [...balances];
  const pairs = flows(balances, streams);
  for (const balance of [...balances, ...balances, ...balances]) {
    order.splice(order.indexOf(balance), 1);
    const change = new Map();
    for (const [source, target] of pairs) {
      if (source === balance) change.set(target, (change.get(target) ?? 0) + 1);
      if (target === balance) change.set(source, (change.get(source) ?? 0) - 1);
    }
    let [backwards, fewest, place] = [0, 0, 0];
    order.forEach((other, at) => {
      backwards += change.get(other) ?? 0;
      if (backwards < fewest) [fewest, place] = [backwards, at + 1];
    });
    order.splice(place, 0, balance);
  }
  return order;
}

/** Each balance lies right of all that come before it and are joined to it, and no farther than need be. */
function depths(order, streams) {
  const pairs = flows(order, streams).map((pair) => pair.sort((a, b) => order.indexOf(a) - order.indexOf(b)));
  const depth = new Map();
  const before = (balance) => pairs.filter(([, b]) => b === balance).map(([a]) => depth.get(a));
  const after = (balance) => pairs.filter(([a]) => a === balance).map(([, b]) => depth.get(b));
  for (const balance of order) depth.set(balance, Math.max(-1, ...before(balance)) + 1);
  for (const balance of order.toReversed()) {
    const later = after(balance);
    if (later.length > before(balance).length) depth.set(balance, Math.min(...later) - 1);
  }
  return depth;
}

function inColumns(depth, streams) {
  const columns = [];
  const place = (column, content) => {
    const item = { ...content, column, left: [], right: [] };
    (columns[column] ??= []).push(item);
    return item;
  };
  const itemOf = new Map([...depth].map(([balance, at]) => [balance, place(2 * at + 1, { balance })]));
  const links = streams.flatMap((stream) => {
    const [from, to] = [stream.from, stream.to].map((ends) => ends.map((end) => itemOf.get(end)).filter(Boolean));
    const label = place(streamColumn(from, to), { stream, goesOn: to.length > 0 });
    const ends = [...from.map((source) => [source, label]), ...to.map((target) => [label, target])];
    return ends.map(([source, target]) => ({ stream, ...joined(source, target, place) }));
  });
  return { columns: columns.filter(Boolean), links };
}

function streamColumn(from, to) {
  const columns = [...from, ...to].map(({ column }) => column);
  const [first, last] = [Math.min(...columns), Math.max(...columns)];
  if (!from.length) return first - 1;
  if (!to.length) return last + 1;
  return first + 1 + 2 * Math.floor(Math.max(last - first - 2, 0) / 4);
}

function joined(source, target, place) {
  const backward = source.column > target.column;
  const [first, last] = backward ? [target, source] : [source, target];
  const path = [first];
  for (let column = first.column + 1; column < last.column; column++) path.push(place(column, {}));
  path.push(last);
  path.slice(1).forEach((item, at) => {
    item.left.push(path[at]);
    path[at].right.push(item);
  });
  return { path, backward };
}

/** Reorder each column by its neighbours' places, then by swaps. Returns the crossings left. */
function untangle(columns) {
  const renumber = (column) => column.forEach((item, row) => (item.row = row));
  columns.forEach(renumber);
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    const side = sweep % 2 ? "right" : "left";
    for (const column of sweep % 2 ? columns.toReversed() : columns) {
      const pull = (item) => item[side].reduce((sum, { row }) => sum + row, 0) / item[side].length;
      const movable = column.filter((item) => item[side].length).sort((a, b) => pull(a) - pull(b));
      column.forEach((item, row) => item[side].length && (column[row] = movable.shift()));
      renumber(column);
    }
    while (columns.map(swapNeighbours).includes(true));
  }
  const pairs = columns.flatMap((column) => column.flatMap((a, row) => column.slice(row + 1).map((b) => [a, b])));
  return pairs.reduce((sum, [upper, lower]) => sum + crossings(upper, lower), 0) / 2;
}

function swapNeighbours(column) {
  let swapped = false;
  for (let row = 1; row < column.length; row++) {
    const [upper, lower] = [column[row - 1], column[row]];
    if (crossings(lower, upper) >= crossings(upper, lower)) continue;
    [column[row - 1], column[row], lower.row, upper.row] = [lower, upper, row - 1, row];
    swapped = true;
  }
  return swapped;
}

function crossings(upper, lower) {
  let count = 0;
  for (const side of ["left", "right"]) {
    for (const a of upper[side]) for (const b of lower[side]) count += a.row > b.row;
  }
  return count;
}
