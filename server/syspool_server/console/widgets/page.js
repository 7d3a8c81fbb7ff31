// The parts that every view is made of.

import { h } from "../lib/dom.js";
import { ago, moment } from "../lib/format.js";

/** `above` is a link to where this page came from, and `beside` follows the title. */
export function pageHeader(title, { above, beside, subtitle, actions } = {}) {
  return h(
    "header.page-header",
    h(
      "div",
      above && h("div.crumb", above),
      h("div.title-row", h("h1", { tabindex: -1 }, title), beside),
      subtitle && h("p.muted", subtitle),
    ),
    actions && h("div.row", actions),
  );
}

/** `aside` stands at the far end of the heading. */
export function card(title, content, aside = null) {
  const heading = title && h("header", h("h2", title), aside && h("div.row.muted", aside));
  return h("section.card", { "aria-label": title }, heading, content);
}

/** Labels with their values. A pair with no value is left out. */
export function facts(pairs) {
  const present = Object.entries(pairs).filter(([, value]) => value);
  return h(
    "dl.facts",
    present.map(([label, value]) => h("div", h("dt", label), h("dd", value))),
  );
}

/** Links of which one is the current: `[{label, link, isCurrent}]`. `look` is a class. */
export function choices(look, name, options) {
  const option = ({ label, link, isCurrent }) => {
    return h("a", { href: link, "aria-current": isCurrent && "true" }, label);
  };
  return h(`nav.${look}`, { "aria-label": name }, options.map(option));
}

export function pager(...links) {
  const present = links.filter(Boolean);
  return present.length > 0 && h("nav.pager", { "aria-label": "Pages" }, present);
}

export function timeAgo(time) {
  return h("time", { datetime: time, title: moment(time) }, ago(time));
}
