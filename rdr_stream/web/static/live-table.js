// The live page's table: a row a sensor, and one for each variable that has none.

import { html } from "./dom.js";
import { NOTHING, Z95, known, number } from "./format.js";
import { WIDENED, badge, described, factorText, offsetText, stateLook } from "./words.js";

const CLASSES = {
  redundant: ["Checked", "Measured, and checked by the balances or a second sensor."],
  nonredundant: ["Unchecked", "Measured, but nothing checks the sensor: a bias would go unseen."],
  observable: ["Inferred", "No reading is in use; the balances give its value."],
  unobservable: ["Unknown", "No reading is in use, and the balances do not fix its value."],
};

// An outlier lasts one scan. Were it to rank, the rows would never keep still.
const ATTENTION = { fault: 0, out: 1, note: 2, good: 2, quiet: 3 };

/** How far the reconciled value of a variable can be trusted, in a sentence. */
export function basisOf(plant, result, variable) {
  const estimate = result.variables[variable];
  if (result.status === "failed") return "The last scan has no solution.";
  const faulty = plant.tagsOf.get(variable).some((tag) => stateLook(result.sensors[tag].state).tone === "fault");
  if (faulty && estimate.class === "observable") return "Its sensor is not trusted; the balances give its value.";
  if (faulty && estimate.class === "redundant") return "A sensor may be faulty; the reconciled value allows for that.";
  return CLASSES[estimate.class][1];
}

function spread({ half, unit }) {
  return [known(half) && `± ${number(half, half)} `, html("bdi", {}, unit)];
}

export const SENSOR_COLUMNS = [
  {
    title: "Sensor",
    sortBy: ({ name }) => name,
    cell: ({ name, about, choice }) => described(name, about ?? choice),
  },
  {
    title: "State",
    sortBy: ({ look, widening }) => ATTENTION[look.tone] - (widening >= WIDENED ? 0.5 : 0),
    cell: ({ look, widening }) => [
      badge(look),
      widening >= WIDENED && html("span", { class: "widened", title: "The data contradict its sigma, which is widened by this factor" }, `σ ${factorText(widening)}`),
    ],
  },
  {
    title: "Measured",
    className: "numeric",
    descending: true,
    sortBy: ({ measured }) => measured,
    cell: ({ measured, half }) => number(measured, half),
  },
  {
    title: "Reconciled",
    className: "numeric",
    descending: true,
    sortBy: ({ estimate }) => estimate.value,
    cell: (row) => [html("b", {}, number(row.estimate.value, row.half)), html("span", { class: "under remark" }, spread(row))],
  },
  {
    title: "± 95%",
    hint: "Half the width of the 95% interval. Sorts by its share of the value.",
    className: "optional spread",
    descending: true,
    sortBy: ({ estimate, half }) => (known(half) && estimate.value ? half / Math.abs(estimate.value) : null),
    cell: spread,
  },
  {
    title: "Offset",
    hint: "How much the meter reads high, as far as the balances show, with its 95% interval. Sorts by how sure that is.",
    className: "numeric optional",
    descending: true,
    sortBy: ({ offset, offset_sigma }) => (offset_sigma ? Math.abs(offset) / offset_sigma : null),
    cell: offsetText,
  },
  {
    title: "Basis",
    hint: "What the reconciled value rests on",
    className: "optional",
    descending: true,
    sortBy: ({ estimate }) => CLASSES[estimate.class][0],
    cell: ({ estimate }) => html("span", { title: `${estimate.class}: ${CLASSES[estimate.class][1]}` }, CLASSES[estimate.class][0]),
  },
  {
    title: "Outliers",
    hint: "Recent scans with an outlier",
    className: "numeric optional roomy",
    descending: true,
    sortBy: ({ outliers }) => outliers,
    cell: ({ outliers }) => outliers ?? NOTHING,
  },
];

/** The sensors that a fault may or may not lie in. */
function doubtedTags({ kind, suspects, alternatives }) {
  if (kind === "leak") return alternatives;
  return suspects.length > 1 ? suspects : [];
}

export function sensorRows(plant, result, history) {
  const outliers = new Map(Object.entries(history.outliers));
  const suspects = new Set(result.faults.flatMap(doubtedTags));
  const row = (id, name, variable, state, rest) => {
    const [estimate, look] = [result.variables[variable], stateLook(state)];
    const half = known(estimate.sigma) ? Z95 * estimate.sigma : null;
    const text = `${name} ${variable} ${rest.about ?? ""} ${look.word} ${CLASSES[estimate.class][0]} ${rest.widening >= WIDENED ? "widened" : ""}`;
    return { id, name, choice: variable, text, look, estimate, half, unit: plant.units.get(variable), ...rest };
  };
  const measured = plant.sensors.map(({ tag, variable }) => {
    const { state, ...numbers } = result.sensors[tag];
    const shown = suspects.has(tag) && stateLook(state).tone !== "out" ? "suspect" : state;
    return row(`sensor ${tag}`, tag, variable, shown, { ...numbers, about: plant.aboutSensor(tag), outliers: outliers.get(tag) ?? 0 });
  });
  const unmeasured = plant.variables.filter(({ name }) => !plant.tagsOf.get(name).length);
  return [...measured, ...unmeasured.map(({ name }) => row(`variable ${name}`, name, name, "unmeasured", { about: plant.aboutVariable(name) }))];
}
