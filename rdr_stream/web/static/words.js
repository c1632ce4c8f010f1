// States and faults in an operator's words. Each state has a sign and a word as well as a colour.

import { html } from "./dom.js";
import { NOTHING, Z95, known, number, signed, withUnit } from "./format.js";

const SIGNS = { good: "✓", quiet: "○", note: "◆", out: "✕", fault: "▲", alarm: "■" };

/** From this factor on, a widened sigma is worth a word. The audit has the same limit. */
export const WIDENED = 1.1;

const STATES = {
  ok: ["good", "OK"],
  outlier: ["note", "Outlier"],
  bias: ["fault", "Bias"],
  drift: ["fault", "Drift"],
  frozen: ["fault", "Frozen"],
  leak: ["fault", "Leak"],
  suspect: ["fault", "Suspect"],
  imbalance: ["fault", "Imbalance"],
  bad: ["out", "Bad quality"],
  stale: ["out", "Silent"],
  gaps: ["out", "Gaps"],
  off: ["quiet", "Off"],
  widened: ["note", "Widened"],
  unmeasured: ["quiet", "No sensor"],
};

export function stateLook(state) {
  const [tone, word] = STATES[state];
  return { tone, word, sign: SIGNS[tone] };
}

export function sign(tone) {
  return html("span", { class: `sign ${tone}`, "aria-hidden": "true" }, SIGNS[tone]);
}

export function badge({ tone, word }) {
  return html("span", { class: `badge ${tone}` }, sign(tone), word);
}

export function nameOf(text) {
  return html("bdi", { class: "name" }, text);
}

/** A name with a remark beside it, if there is one that says more. */
export function described(name, about) {
  return [nameOf(name), about && about !== name && html("bdi", { class: "remark" }, about)];
}

/** "+1.2 ± 0.4": a standing offset with its 95% interval, in bold if that leaves out zero. */
export function offsetText({ offset, offset_sigma }) {
  if (!known(offset) || !known(offset_sigma)) return NOTHING;
  const half = Z95 * offset_sigma;
  return html(Math.abs(offset) > half ? "b" : "span", {}, `${signed(offset, half)} ± ${number(half, half)}`);
}

export function factorText(widening) {
  return `×${number(widening, null, 2)}`;
}

/** The noun to put before a name, unless the name starts with it already. */
export function nounBefore(name, noun) {
  return name.toLowerCase().startsWith(noun.toLowerCase()) ? "" : `${noun} `;
}

/** "FI-108 reads 16.4 t/h high", for the fault's likeliest suspect. */
export function faultSentence(plant, fault) {
  const [{ name, noun, unit }] = plant.suspects(fault);
  const sure = fault.suspects.length === 1;
  const amount = known(fault.size) && withUnit(number(Math.abs(fault.size), null, 3), unit);
  const error = amount ? `${amount} ${fault.size < 0 ? "low" : "high"}` : "wrong";
  if (fault.kind === "leak") {
    const verb = fault.size < 0 ? "gain" : "lose";
    return [nounBefore(name, noun), nameOf(name), sure ? ` ${verb}s ` : ` may ${verb} `, amount || "flow"];
  }
  const predicate = {
    bias: `${sure ? "reads" : "may read"} ${error}`,
    drift: `${sure ? "has" : "may have"} drifted${amount ? ` ${error}` : ""}`,
    frozen: sure ? "is frozen" : "may be frozen",
  }[fault.kind];
  return [nameOf(name), ` ${predicate}`];
}

/** The other causes that would look the same, or nothing if there is none. */
export function otherSuspects(plant, fault) {
  const others = plant.suspects(fault).slice(1);
  if (!others.length) return null;
  const named = others.slice(0, 8).map(({ name, isNode, noun }, at) => {
    const what = isNode ? `a leak at ${nounBefore(name, noun.toLowerCase())}` : fault.kind === "leak" && "a bias of ";
    return [at > 0 && (at === others.length - 1 ? " or " : ", "), what, nameOf(name)];
  });
  const more = others.length > 8 && ` or ${others.length - 8} more`;
  return ["The balances cannot tell this from ", named, more, ". "];
}

/** One figure of a summary: a label, a large value and a remark. */
export function tile(label, value, remark) {
  return html(
    "div",
    { class: "tile" },
    html("dt", {}, label),
    html("dd", { class: "figure" }, value),
    html("dd", { class: "remark" }, remark),
  );
}
