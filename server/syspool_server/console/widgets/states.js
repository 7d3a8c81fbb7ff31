// What stands in for content that is absent, on its way, or could not be had.

import { h, setChildren } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";
import { icon } from "./icons.js";

const TITLES = { 403: "You may not see this", 404: "Not found", 422: "That cannot be looked up" };

export function empty(iconName, title, ...advice) {
  return h("div.empty", icon(iconName), h("h3", title), advice.length > 0 && h("p", advice));
}

export function loading(text = "Loading…") {
  return h("div.loading", { role: "status" }, h("span.spinner"), text);
}

export function failure(error, tryAgain) {
  return h(
    "div.empty",
    { role: "alert", "data-tone": "bad" },
    icon("warn"),
    h("h3", TITLES[error.status] ?? "This could not be loaded"),
    h("p", capitalized(error.message)),
    h("button.button", { onclick: tryAgain }, "Try again"),
  );
}

/** `tone` is `good`, `warn` or `bad`. */
export function notice(tone, title, ...content) {
  return h(
    "div.notice",
    { "data-tone": tone },
    icon(tone === "good" ? "good" : "warn"),
    h("div", h("strong", title), content),
  );
}

/** A part of a page that loads, and may fail, on its own. */
export function whenLoaded(load, waitingText) {
  const slot = h("div.stack");
  async function attempt() {
    setChildren(slot, h("div.card", loading(waitingText)));
    try {
      setChildren(slot, await load());
    } catch (error) {
      setChildren(slot, h("div.card", failure(error, attempt)));
    }
  }
  attempt();
  return slot;
}
