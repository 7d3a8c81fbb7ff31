// The overview's card for the bootstrap reconciler.

import { h } from "../lib/dom.js";
import { badge } from "../widgets/badge.js";
import { card, timeAgo } from "../widgets/page.js";
import { empty, notice } from "../widgets/states.js";
import { table } from "../widgets/table.js";

export function bootstrapCard(status) {
  const problems = [
    status.file_error && notice("bad", "The file was refused", h("pre", status.file_error)),
    status.error && notice("warn", "The last wake did not finish", h("p", status.error)),
  ];
  if (status.state === "unconfigured" && !status.file_error) {
    const advice = ["Give a system worker one with ", h("code", "--bootstrap"), "."];
    return card("Bootstrap", empty("catalog", "No bootstrap file is loaded", advice));
  }
  const columns = [
    {
      heading: "Initialiser",
      look: "main",
      cell: (name) => initialiser(name, status.errors[name]),
    },
    { heading: "Flag", cell: (name) => h("code", status.wanted[name]) },
    { heading: "State", cell: (name) => badge(stateOf(name, status)) },
  ];
  const content = [
    h("div.stack.inset.optional", problems),
    table(columns, Object.keys(status.wanted)),
  ];
  const woke = status.last_wake_at && h("span", "woke ", timeAgo(status.last_wake_at));
  return card("Bootstrap", content, [woke, badge(status.state)]);
}

function initialiser(name, failure) {
  const why = failure && h("div.error-text", `${failure.error} (try ${failure.attempts})`);
  return [h("strong", name), why];
}

function stateOf(name, { initialisers, wanted, errors }) {
  if (initialisers[name] === wanted[name]) return "done";
  return errors[name] ? "failed" : "pending";
}
