// The latest version of every path.

import { h, setChildren } from "../lib/dom.js";
import { count, counted } from "../lib/format.js";
import { links, remember } from "../lib/routes.js";
import { tag } from "../widgets/badge.js";
import { card, pageHeader, timeAgo } from "../widgets/page.js";
import { empty } from "../widgets/states.js";
import { table } from "../widgets/table.js";

const MOST_SHOWN = 300;
export const KINDS = { playbook: "Playbook", composition: "Composition", wasmplaybook: "Module" };

export async function catalogView({ api, query }) {
  const entries = await api.versions({ latest: true });
  entries.sort((a, b) => a.path.localeCompare(b.path));
  const overrides = Map.groupBy(entries, (entry) => entry.overrides);
  const list = h("div.stack");

  function draw(wanted) {
    const found = entries.filter(({ path }) => path.toLowerCase().includes(wanted.toLowerCase()));
    const isSystem = ({ path }) => path.startsWith("system/");
    const own = found.filter((entry) => !isSystem(entry));
    const advice = ["Register one with ", h("code", "syspool register FILE"), "."];
    setChildren(
      list,
      !own.length && !wanted && card("Playbooks", empty("catalog", "No playbooks yet", advice)),
      !found.length && wanted !== "" && card(null, empty("search", "No path contains that")),
      group("Playbooks", own, overrides),
      group("System playbooks", found.filter(isSystem), overrides),
    );
  }

  function oninput({ target }) {
    remember(links.catalog({ filter: target.value }));
    draw(target.value);
  }

  draw(query.filter ?? "");
  const label = { "aria-label": "Filter by path", placeholder: "Filter by path" };
  const filter = h("input", { type: "search", value: query.filter, oninput, ...label });
  return [pageHeader("Catalog", { actions: filter }), list];
}

function group(title, entries, overrides) {
  if (!entries.length) return null;
  const name = (entry) => {
    const overriders = overrides.get(entry.path)?.length;
    const title = h(
      "div.tags",
      h("a.name", { href: links.playbook(entry.path) }, entry.path),
      entry.overrides && tag(`overrides ${entry.overrides}`),
      overriders && tag(counted(overriders, "override")),
      entry.path.startsWith("system/") && !entry.shipped && tag("the operator's own"),
    );
    return [title, entry.description && h("div.muted.one-line", entry.description)];
  };
  const columns = [
    { heading: "Path", look: "main", cell: name },
    { heading: "Kind", cell: (entry) => KINDS[entry.kind] },
    { heading: "Version", look: "number", cell: (entry) => entry.version },
    { heading: "Registered", cell: (entry) => timeAgo(entry.created_at) },
  ];
  const isCut = entries.length > MOST_SHOWN;
  const amount = isCut ? `${MOST_SHOWN} of ${count(entries.length)}; filter to see others` : null;
  return card(title, table(columns, entries.slice(0, MOST_SHOWN)), amount ?? count(entries.length));
}
