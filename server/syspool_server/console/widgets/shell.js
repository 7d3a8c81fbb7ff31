// What surrounds every view: the navigation, who is signed in, and a warning of stale figures.

import { h, setChildren } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";
import { links } from "../lib/routes.js";
import { signOut } from "../lib/session.js";
import { switchTheme } from "../lib/theme.js";
import { icon } from "./icons.js";
import { notice } from "./states.js";

export const SECTIONS = [
  { name: "", label: "Overview", icon: "overview", key: "o", link: links.overview() },
  { name: "catalog", label: "Catalog", icon: "catalog", key: "c", link: links.catalog() },
  {
    name: "executions",
    label: "Executions",
    icon: "executions",
    key: "e",
    link: links.executions(),
  },
  { name: "parked", label: "Parked", icon: "parked", key: "p", link: links.parked() },
];

export function brand(href = links.overview()) {
  return h("a.brand", { href }, h("img", { src: "console/icon.svg", alt: "" }), "syspool");
}

export class Shell {
  main = h("main.stack", { tabindex: -1 });
  #staleness = h("div.staleness", { role: "status" });
  #entries = new Map(SECTIONS.map((section) => [section.name, navigationEntry(section)]));

  constructor(caller) {
    const skip = h(
      "button.button.skip",
      { onclick: () => this.main.focus() },
      "Skip to the content",
    );
    const navigation = h("nav", { "aria-label": "Sections" }, [...this.#entries.values()]);
    this.element = h(
      "div.shell",
      skip,
      h("aside.sidebar", brand(), navigation, account(caller)),
      h("div.content", this.#staleness, this.main),
      h("div.toasts", { role: "status" }),
    );
  }

  markSection(name) {
    for (const [each, entry] of this.#entries) entry.ariaCurrent = each === name ? "page" : null;
  }

  /** `error` is why the view could not be refreshed, or null now that it could. */
  markStale(error) {
    const text = error && `${capitalized(error.message)} The console keeps trying.`;
    if (text && this.#staleness.textContent.endsWith(text)) return; // do not announce it again
    setChildren(this.#staleness, text && notice("warn", "This page is out of date", h("p", text)));
  }
}

function navigationEntry(section) {
  const attributes = { href: section.link, title: `Press g, then ${section.key}` };
  return h("a", attributes, icon(section.icon), section.label);
}

function account({ tenant, roles }) {
  const tool = (tag, label, iconName, attributes) => {
    return h(`${tag}.tool`, { "aria-label": label, title: label, ...attributes }, icon(iconName));
  };
  return h(
    "div.account",
    h(
      "div.who",
      h("strong", tenant ?? "Operator"),
      h("span", tenant ? roles.join(", ") : "all tenants"),
    ),
    tool("a", "API reference", "reference", { href: "docs" }),
    tool("button", "Switch between light and dark", "theme", { onclick: switchTheme }),
    tool("button", "Sign out", "leave", { onclick: () => signOut() }),
  );
}
