// A plant as a network of balances joined by streams, and the part of it that fits in a drawing.

const MOST_BALANCES = 12;
const MOST_STREAMS = 26;
const WHOLE_UP_TO = { balances: 30, streams: 64 };

/** Each stream knows the balances that it comes `from` and goes `to`. */
class Network {
  constructor(balances, directed) {
    this.directed = directed;
    this.balances = balances;
    this.streams = new Map();
    for (const balance of balances) {
      for (const name of balance.in) this.#stream(name).to.push(balance);
      for (const name of balance.out) this.#stream(name).from.push(balance);
    }
  }

  #stream(name) {
    if (!this.streams.has(name)) this.streams.set(name, { name, from: [], to: [] });
    return this.streams.get(name);
  }

  /** The whole network if it is small, and otherwise what lies nearest to the stream `centre`. */
  around(centre) {
    if (this.balances.length <= WHOLE_UP_TO.balances && this.streams.size <= WHOLE_UP_TO.streams) {
      return { balances: this.balances, streams: [...this.streams.values()], whole: true };
    }
    const balances = new Set();
    const streams = new Set([this.streams.get(centre) ?? this.streams.values().next().value]);
    // A set's iterator also visits what is added meanwhile, so this is a breadth-first search.
    for (const stream of streams) {
      for (const balance of [...stream.from, ...stream.to]) {
        const own = [...balance.in, ...balance.out].map((name) => this.streams.get(name));
        const fresh = own.filter((each) => !streams.has(each));
        const fits = balances.size < MOST_BALANCES && streams.size + fresh.length <= MOST_STREAMS;
        if (balances.has(balance) || (!fits && balances.size > 1)) continue;
        balances.add(balance);
        // A header with hundreds of branches shows only some.
        for (const each of fits ? fresh : fresh.slice(0, 12)) streams.add(each);
      }
    }
    return { balances: [...balances], streams: [...streams], whole: false };
  }
}

export function nodeNetwork(plant) {
  return new Network([...plant.nodes, ...plant.tanks], true);
}

/** Equations have no direction. For the layout, a shared variable leaves the first that uses it. */
export function equationNetwork(plant) {
  const uses = new Map();
  for (const { variables } of plant.equations) {
    for (const name of variables) uses.set(name, (uses.get(name) ?? 0) + 1);
  }
  const seen = new Set();
  const balances = plant.equations.map(({ name, variables }) => {
    const balance = { name, in: [], out: [] };
    for (const variable of variables) {
      balance[uses.get(variable) > 1 && !seen.has(variable) ? "out" : "in"].push(variable);
      seen.add(variable);
    }
    return balance;
  });
  return new Network(balances, false);
}
