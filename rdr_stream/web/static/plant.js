// A plant's outline, indexed. Maps and not objects, because a tag may be called "constructor".

/** A fault's kind if it has one suspect. Its alternatives are told beside it, in words. */
export function faultState({ kind, suspects }) {
  return suspects.length > 1 ? "suspect" : kind;
}

export class Plant {
  #equationNamed;
  #variableNamed;
  #sensorTagged;

  constructor(outline) {
    Object.assign(this, outline);
    this.units = new Map(outline.variables.map(({ name, unit }) => [name, unit]));
    this.#variableNamed = new Map(outline.variables.map((variable) => [variable.name, variable]));
    this.#sensorTagged = new Map(outline.sensors.map((sensor) => [sensor.tag, sensor]));
    this.variableOf = new Map(outline.sensors.map(({ tag, variable }) => [tag, variable]));
    this.tagsOf = new Map(outline.variables.map(({ name }) => [name, []]));
    for (const { tag, variable } of outline.sensors) this.tagsOf.get(variable).push(tag);
    this.#equationNamed = new Map(outline.equations.map((equation) => [equation.name, equation]));
    this.nodeNamed = new Map([...outline.nodes, ...outline.tanks].map((node) => [node.name, node]));
  }

  /** A sensor without a description takes its variable's, and a variable that of its only sensor. */
  aboutSensor(tag) {
    return this.#sensorTagged.get(tag)?.description ?? this.#variableNamed.get(this.variableOf.get(tag))?.description;
  }

  aboutVariable(name) {
    const tags = this.tagsOf.get(name);
    return this.#variableNamed.get(name).description ?? (tags.length === 1 ? this.aboutSensor(tags[0]) : undefined);
  }

  /** All that may cause a fault, likeliest first, each with the variable that best shows it and
   *  the unit of its size. Both are missing where a reload has since removed the cause. */
  suspects(fault) {
    const ofNode = (name) => {
      const node = this.nodeNamed.get(name);
      // A tank whose balance is written as an equation may leak too.
      const [variable] = node ? [node.stock ?? [], node.in, node.out].flat() : (this.#equationNamed.get(name)?.variables ?? []);
      return { name, isNode: true, about: node?.description, noun: node ? (node.stock ? "Tank" : "Node") : "Balance", variable, unit: node?.unit };
    };
    const ofTag = (name) => {
      const variable = this.variableOf.get(name);
      return { name, isNode: false, about: this.aboutSensor(name), variable, unit: this.units.get(variable) };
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
