// The live page's list of plants: is each one healthy?

import { html } from "./dom.js";
import { counted, whole } from "./format.js";
import { badge, nameOf, stateLook } from "./words.js";

const MOST_PLANTS = 100;
const URGENCY = ["alarm", "fault", "out", "quiet", "good"];

/** One word for a plant, from its entry in the list of plants. Old data outrank all that they say. */
export function plantLook({ status, old, faults, disagrees, refused, stall }) {
  if (stall) return { tone: "alarm", word: "Stalled" };
  if (!status) return { tone: "quiet", word: "Waiting for data" };
  if (status === "stale") return { tone: "alarm", word: "No data" };
  if (old) return { tone: "alarm", word: "Old data" };
  if (status === "failed") return { tone: "alarm", word: "No solution" };
  if (faults) return { tone: "fault", word: counted(faults, "fault") };
  if (disagrees) return stateLook("imbalance");
  if (status === "degraded") return { tone: "out", word: "Sensor out" };
  if (refused.length) return { tone: "out", word: "Readings refused" };
  return status === "ok" ? { tone: "good", word: "Healthy" } : { tone: "quiet", word: "Warming up" };
}

function urgency(plant) {
  return URGENCY.indexOf(plantLook(plant).tone);
}

export function byUrgency(plants) {
  return plants.toSorted((a, b) => urgency(a) - urgency(b));
}

export function plantList(plants, chosen, search) {
  const matches = byUrgency(plants.filter(({ name }) => name.toLowerCase().includes(search.trim().toLowerCase())));
  const entries = matches.slice(0, MOST_PLANTS).map((plant) => {
    const attributes = { "data-plant": plant.name, "aria-current": plant.name === chosen && "true" };
    return html("li", {}, html("button", attributes, nameOf(plant.name), badge(plantLook(plant))));
  });
  const more = matches.length - entries.length;
  return [entries, more > 0 && html("li", { class: "remark" }, `Search to find the other ${whole(more)}.`)];
}

export function plantCount(plants) {
  const troubled = plants.filter((plant) => urgency(plant) < URGENCY.indexOf("quiet")).length;
  return `${whole(troubled)} of ${whole(plants.length)} need${troubled === 1 ? "s" : ""} attention`;
}
