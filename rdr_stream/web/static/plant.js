// A plant's outline, indexed. Maps and not objects, because a tag may be called "constructor".

export class Plant {
  constructor(outline) {
    Object.assign(this, outline);
    this.units = new Map(outline.variables.map(({ name, unit }) => [name, unit]));
    this.variableOf = new Map(outline.sensors.map(({ tag, variable }) => [tag, variable]));
    this.tagsOf = new Map(outline.variables.map(({ name }) => [name, []]));
    for (const { tag, variable } of outline.sensors) this.tagsOf.get(variable).push(tag);
    this.nodeNamed = new Map(outline.nodes.map((node) => [node.name, node]));
  }

  /** A fault's suspects, each with the variable that best shows it and the unit of its size. */
  suspects(fault) {
    return fault.suspects.map((name, rank) => {
      const leaks = this.nodeNamed.has(name) && fault.kind === "leak" && rank === 0;
      const node = leaks || !this.variableOf.has(name) ? this.nodeNamed.get(name) : undefined;
      const variable = node ? (node.in[0] ?? node.out[0]) : this.variableOf.get(name);
      return { name, isNode: Boolean(node), variable, unit: node ? node.unit : this.units.get(variable) };
    });
  }

  /** The faults that have one of the variable's sensors among their suspects. */
  faultsOn(variable, faults) {
    return faults.filter((fault) => this.suspects(fault).some((each) => !each.isNode && each.variable === variable));
  }

  /** What to mark on a flowsheet: a state for each variable and node that these faults touch,
   *  or that has a sensor among `out`, which holds pairs of a tag and its state. */
  marks(faults, out) {
    const variables = new Map(out.map(([tag, state]) => [this.variableOf.get(tag), state]));
    const marks = { variables, nodes: new Map() };
    for (const fault of faults) {
      for (const { name, isNode, variable } of this.suspects(fault)) {
        const state = fault.suspects.length > 1 ? "suspect" : fault.kind;
        if (isNode) marks.nodes.set(name, state);
        else marks.variables.set(variable, state);
      }
    }
    return marks;
  }
}
