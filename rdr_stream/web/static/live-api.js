// The page's side of the JSON API.

import { Plant } from "./plant.js";

const TIMEOUT = 8000;

async function get(path) {
  // Relative, for a proxy's prefix; and from the origin, as fetch refuses a URL with a password in it.
  const url = new URL(`api/v1/${path}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT) });
  if (!response.ok) throw new Error(`it answers ${response.status} ${response.statusText}`);
  return response.json();
}

export async function fetchPlants() {
  return (await get("plants")).plants;
}

function plantPath(name) {
  return `plants/${encodeURIComponent(name)}`;
}

/** Returns { summary, plant, result, history }, and fetches only what is newer than in `held`. */
export async function fetchPlant(summary, held) {
  const path = plantPath(summary.name);
  const same = held?.summary.name === summary.name && held.summary.loaded === summary.loaded;
  if (same && held.summary.seq === summary.seq) return { ...held, summary };
  const [plant, result, history] = await Promise.all([
    same ? held.plant : get(path).then((outline) => new Plant(outline)),
    get(`${path}/latest`),
    get(`${path}/history`),
  ]);
  return { summary, plant, result, history };
}

export function fetchTrend(plant, variable, kpi) {
  return get(`${plantPath(plant.name)}/trend?${new URLSearchParams(kpi ? { kpi } : { variable })}`);
}
