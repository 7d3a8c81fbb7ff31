// The entries that replace a system playbook for their tenants, and removing one.

import { h } from "../lib/dom.js";
import { go, links } from "../lib/routes.js";
import { tag } from "../widgets/badge.js";
import { confirmAction, toast } from "../widgets/dialog.js";
import { card, timeAgo } from "../widgets/page.js";
import { empty } from "../widgets/states.js";
import { table } from "../widgets/table.js";

const tenantOf = ({ path }) => path.split("/")[0];

export async function overridesTab({ api, entry, versions }) {
  const target = versions.at(-1).overrides ?? entry.path;
  const overrides = (await api.versions({ latest: true })).filter((e) => e.overrides === target);
  const title = `Overrides of ${target}`;
  if (!overrides.length) {
    const advice = ["A tenant can, by registering ", h("code", `<tenant>/${target}`), "."];
    return card(title, empty("catalog", "No tenant overrides it", advice));
  }
  // Of a tenant's several, the one registered last is used.
  const inUse = new Map(overrides.map((override) => [tenantOf(override), override]));
  const name = (override) => {
    const link = h("a.name", { href: links.playbook(override.path) }, override.path);
    return h("div.tags", link, inUse.get(tenantOf(override)) !== override && tag("superseded"));
  };
  const remove = (override) => {
    const next = override.path === entry.path ? links.catalog() : location.hash;
    const onclick = () => confirmRemoval(api, override, next);
    return h("button.button.small", { "aria-label": `Remove ${override.path}`, onclick }, "Remove");
  };
  const columns = [
    { heading: "Path", look: "main", cell: name },
    { heading: "Tenant", cell: tenantOf },
    { heading: "Version", look: "number", cell: (override) => override.version },
    { heading: "Registered", cell: (override) => timeAgo(override.created_at) },
    { heading: "", look: "number", cell: remove },
  ];
  return card(title, table(columns, overrides));
}

function confirmRemoval(api, override, next) {
  confirmAction({
    title: `Remove ${override.path}?`,
    content: h(
      "p",
      `All its versions are retired, and it no longer replaces ${override.overrides}.`,
    ),
    label: "Remove",
    isDangerous: true,
    async act() {
      await api.post("catalog/remove", { path: override.path });
      toast(`Removed ${override.path}.`);
      go(next);
    },
  });
}
