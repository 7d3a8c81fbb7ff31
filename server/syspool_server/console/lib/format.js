// Numbers, durations and times in words.

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

/** A float such as `2.0` arrives from `parseExactly` as its text. */
export function number(value) {
  return Number(value?.rawJSON ?? value);
}

export function count(value) {
  return WHOLE.format(number(value));
}

export function compact(value) {
  return COMPACT.format(value);
}

export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

export function duration(value) {
  const seconds = Math.max(number(value), 0);
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 10) return `${Math.round(seconds * 10) / 10} s`;
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  return seconds < 3600 ? inTwoUnits(seconds, "min", "s") : inTwoUnits(seconds / 60, "h", "min");
}

function inTwoUnits(amount, large, small) {
  const [whole, rest] = [Math.floor(amount / 60), Math.floor(amount % 60)];
  return rest ? `${count(whole)} ${large} ${rest} ${small}` : `${count(whole)} ${large}`;
}

export function bytes(value) {
  return value >= 2 ** 20 ? `${count(value / 2 ** 20)} MiB` : `${count(value / 1024)} KiB`;
}

export function ago(time) {
  const minutes = Math.floor((Date.now() - new Date(time)) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 60) return `${minutes} min ago`;
  if (minutes < 24 * 60) return `${Math.floor(minutes / 60)} h ago`;
  return `${counted(Math.floor(minutes / (24 * 60)), "day")} ago`;
}

export function moment(time) {
  return MOMENT.format(new Date(time));
}

export function shortened(text, length) {
  return text.length > length ? `${text.slice(0, length - 1).toWellFormed()}…` : text;
}

export function capitalized(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}
