// One version of one path: its source and graph, and tabs for its needs, versions and overrides.

import { h } from "../lib/dom.js";
import { links, remember } from "../lib/routes.js";
import { tag } from "../widgets/badge.js";
import { sourceListing } from "../widgets/code.js";
import { GraphDrawing } from "../widgets/graph.js";
import { icon } from "../widgets/icons.js";
import { card, choices, pageHeader } from "../widgets/page.js";
import { notice, whenLoaded } from "../widgets/states.js";
import { KINDS } from "./catalog.js";
import { needsTab } from "./playbook_needs.js";
import { overridesTab } from "./playbook_overrides.js";
import { versionsTab } from "./playbook_versions.js";
import { openRunDialog } from "./run_dialog.js";

const TABS = [
  { name: undefined, label: "Source", draw: sourceTab },
  { name: "needs", label: "Capabilities", draw: needsTab, waiting: "Asking a worker…" },
  { name: "versions", label: "Versions", draw: versionsTab },
  { name: "overrides", label: "Overrides", draw: overridesTab },
];

export async function playbookView({ api, name: path, query }) {
  const [entry, versions] = await Promise.all([
    api.post("catalog/resource", { path, version: query.version }),
    api.versions({ path }),
  ]);
  const latest = versions.at(-1);
  const concernsOverrides = latest.overrides || entry.meta?.overridable;
  const tabs = TABS.filter((tab) => tab.name !== "overrides" || concernsOverrides);
  const current = tabs.find((tab) => tab.name === query.tab) ?? tabs[0];
  const choice = (tab) => {
    const link = links.playbook(path, { version: query.version, tab: tab.name });
    return { label: tab.label, link, isCurrent: tab === current };
  };
  const toLatest = h("a", { href: links.playbook(path) }, `See version ${latest.version}`);
  return [
    header(api, entry, latest),
    entry.version < latest.version &&
      notice("warn", "This version has been replaced", h("p", toLatest)),
    choices("tabs", "Aspects", tabs.map(choice)),
    whenLoaded(() => current.draw({ api, entry, versions, query }), current.waiting),
  ];
}

function header(api, entry, latest) {
  const description = entry.meta?.description;
  return pageHeader(entry.path, {
    above: h("a", { href: links.catalog() }, "Catalog"),
    beside: [
      tag(`version ${entry.version}`),
      tag(KINDS[entry.kind]),
      latest.overrides && tag(`overrides ${latest.overrides}`),
    ],
    subtitle: typeof description === "string" && description,
    actions: [
      h("a.button", { href: links.executions({ path: entry.path }) }, "Executions"),
      h(
        "button.button.primary",
        { onclick: () => openRunDialog(api, entry) },
        icon("executions"),
        "Run",
      ),
    ],
  });
}

async function sourceTab({ api, entry, query }) {
  const graph = await api.get(`catalog/${entry.catalog_id}/graph`);
  const source = sourceListing(entry.content ?? "");
  source.reveal(Number(query.line));
  const digest = entry.digest && h("code", { title: entry.digest }, entry.digest.slice(0, 12));
  const sourceCard = card("Source", source.element, digest);
  if (!graph.nodes.length) return sourceCard;

  const drawing = new GraphDrawing(graph, ({ line }) => {
    source.reveal(line);
    remember(links.playbook(entry.path, { version: query.version, line }));
  });
  if (entry.kind === "composition") return [card("Tasks", drawing.element), sourceCard];
  return h("div.columns.lopsided", card("Steps", drawing.element), sourceCard);
}
