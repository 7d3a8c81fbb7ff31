// A state as a word with a colour, never as a colour alone.

import { h } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";

const STATES_BY_TONE = {
  good: ["completed", "converged", "allowed", "online", "ok", "done"],
  bad: ["failed", "denied"],
  busy: ["running", "converging", "starting", "stopping"],
  warn: ["waiting", "waiting-for-services", "run time", "offline", "unanswered", "stalled"],
};

export function toneOf(state) {
  const wanted = state.toLowerCase();
  const found = Object.entries(STATES_BY_TONE).find(([, states]) => states.includes(wanted));
  return found?.[0] ?? "quiet";
}

export function badge(state, tone = toneOf(state)) {
  const words = capitalized(state.toLowerCase().replaceAll("-", " "));
  return h("span.badge", { "data-tone": tone }, words);
}

export function tag(...content) {
  return h("span.tag", content);
}
