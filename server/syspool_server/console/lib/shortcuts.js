// `g` and then a letter goes to a section, and `/` to the page's filter.

import { go } from "./routes.js";

/** `sections` have a `key` and a `link`. */
export function listenForShortcuts(sections) {
  let previous = null;
  addEventListener("keydown", (event) => {
    const isTyping = event.target.closest?.("input, textarea, select, dialog");
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
    const section = previous === "g" && sections.find(({ key }) => key === event.key);
    const filter = event.key === "/" && document.querySelector("input[type=search]");
    previous = event.key;
    if (section) go(section.link);
    if (filter) {
      event.preventDefault();
      filter.focus();
    }
  });
}
