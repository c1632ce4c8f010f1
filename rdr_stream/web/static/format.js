// Numbers and times as people read them.

export const Z95 = 1.959964;
export const NOTHING = "–";

export function known(value) {
  return value !== null && value !== undefined;
}

/** A number to the place of the second digit of `detail`, or to `digits` digits without one. */
export function number(value, detail = null, digits = 4) {
  if (!known(value)) return NOTHING;
  const size = Math.abs(value);
  const magnitude = (x) => Math.floor(Math.log10(x));
  const useful = detail > size * 1e-9;
  const decimals = useful ? 1 - magnitude(detail) : size ? digits - 1 - magnitude(size) : 0;
  let text;
  if (size >= 1e9 || (decimals > 7 && size > 0)) {
    const places = Math.min(Math.max(magnitude(size) + decimals, 0), 6);
    text = value.toExponential(places).replace("e+", "e");
  } else {
    text = value.toFixed(Math.min(Math.max(decimals, 0), 7));
  }
  return Number(text) === 0 ? text.replace("-", "") : text.replace(/^-/, "−");
}

export function signed(value, detail = null, digits = 3) {
  const text = number(value, detail, digits);
  return Number(text) > 0 ? `+${text}` : text;
}

export function withUnit(text, unit) {
  return unit ? `${text} ${unit}` : text;
}

/** "100.2 ± 1.2 t/h": an estimate with its 95% interval. */
export function interval(estimate, unit) {
  if (!known(estimate.sigma)) return withUnit(number(estimate.value), unit);
  const half = Z95 * estimate.sigma;
  return withUnit(`${number(estimate.value, half)} ± ${number(half, half)}`, unit);
}

export function percent(share) {
  if (!known(share)) return NOTHING;
  if (share > 0 && share < 0.0005) return "<0.1%";
  if (share < 1 && share > 0.9995) return ">99.9%";
  return `${(100 * share).toFixed(share === 0 || share === 1 ? 0 : 1)}%`;
}

export function whole(count) {
  return count.toLocaleString("en");
}

export function counted(count, noun) {
  return `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** Shorten in the middle: tags often differ only at one end. */
export function shortened(text, most) {
  const letters = [...text];
  if (letters.length <= most) return text;
  const half = Math.floor((most - 1) / 2);
  return `${letters.slice(0, half).join("")}…${letters.slice(half + 1 - most).join("")}`;
}

/** Writes times, given as ISO text or milliseconds, in the browser's zone or in UTC. */
export class Clock {
  constructor({ utc }) {
    this.utc = utc;
  }

  /** Milliseconds by which the zone is ahead of UTC at that time. */
  offset(time) {
    return this.utc ? 0 : -60000 * new Date(time).getTimezoneOffset();
  }

  #text(time) {
    return new Date(new Date(time).getTime() + this.offset(time)).toISOString();
  }

  date(time) {
    return this.#text(time).slice(0, 10);
  }

  time(time) {
    return this.#text(time).slice(11, 19);
  }

  full(time) {
    return `${this.date(time)} ${this.time(time)}`;
  }

  /** The time of day, and the date too unless it is that of `today`. */
  brief(time, today = Date.now()) {
    return this.date(time) === this.date(today) ? this.time(time) : this.full(time);
  }

  get zone() {
    const minutes = this.offset(Date.now()) / 60000;
    if (!minutes) return "UTC";
    return `UTC${minutes < 0 ? "−" : "+"}${new Date(Math.abs(minutes) * 60000).toISOString().slice(11, 16)}`;
  }
}
