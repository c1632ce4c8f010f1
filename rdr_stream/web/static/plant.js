// A plant's outline, indexed. Maps and not objects, because a tag may be called "constructor".

/** A fault's kind if it has one suspect. Its alternatives are told beside it, in words. */
export function faultState({ kind, suspects }) {
  return suspects.length > 1 ? "suspect" : kind;
}

export class Plant {
  #equationNamed;

  constructor(outline) {
    Object.assign(this, outline);
    this.units = new Map(outline.variables.map(({ name, unit }) => [name, unit]));
    this.variableOf = new Map(outline.sensors.map(({ tag, variable }) => [tag, variable]));
    this.tagsOf = new Map(outline.variables.map(({ name }) => [name, []]));
    for (const { tag, variable } of outline.sensors) this.tagsOf.get(variable).push(tag);
    this.#equationNamed = new Map(outline.equations.map((equation) => [equation.name, equation]));
    this.nodeNamed = new Map(outline.nodes.map((node) => [node.name, node]));
  }

  /** All that may cause a fault, likeliest first, each with the variable that best shows it and
   *  the unit of its size. Both are missing where a reload has since removed the cause. */
  suspects(fault) {
    const ofNode = (name) => {
      const node = this.nodeNamed.get(name);
      // A tank may leak too, and its balance is an equation.
      const [variable] = node ? [...node.in, ...node.out] : (this.#equationNamed.get(name)?.variables ?? []);
      return { name, isNode: true, noun: node ? "Node" : "Balance", variable, unit: node?.unit };
    };
    const ofTag = (name) => {
      const variable = this.variableOf.get(name);
      return { name, isNode: false, variable, unit: this.units.get(variable) };
    };
    const [first, other] = fault.kind === "leak" ? [ofNode, ofTag] : [ofTag, ofNode];
    return [...fault.suspects.map(first), ...fault.alternatives.map(other)];
  }

  /** The faults that may lie in one of the variable's sensors. */
  faultsOn(variable, faults) {
    return faults.filter((fault) => this.suspects(fault).some((each) => !each.isNode && each.variable === variable));
  }

  /** What to mark on a flowsheet: a state for each variable and node that these faults touch,
   *  or that has a sensor among `out`, which holds pairs of a tag and its state. */
  marks(faults, out) {
    const variables = new Map(out.map(([tag, state]) => [this.variableOf.get(tag), state]));
    const marks = { variables, nodes: new Map() };
    for (const fault of faults) {
      for (const [rank, { name, isNode, variable }] of this.suspects(fault).entries()) {
        const state = rank ? "suspect" : faultState(fault);
        const [marked, key] = isNode ? [marks.nodes, name] : [marks.variables, variable];
        if (state !== "suspect" || !marked.has(key)) marked.set(key, state);
      }
    }
    return marks;
  }
}
