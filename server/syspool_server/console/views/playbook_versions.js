// A path's versions, the difference between two of them, and rolling back.

import { h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { go, links } from "../lib/routes.js";
import { tag } from "../widgets/badge.js";
import { diffListing } from "../widgets/code.js";
import { confirmAction, toast } from "../widgets/dialog.js";
import { card, timeAgo } from "../widgets/page.js";
import { empty } from "../widgets/states.js";
import { table } from "../widgets/table.js";

const MOST_SHOWN = 200;

export async function versionsTab({ api, entry, versions, query }) {
  const newestFirst = versions.toReversed();
  const isCut = versions.length > MOST_SHOWN;
  const history = card(
    "Versions",
    historyTable(api, newestFirst.slice(0, MOST_SHOWN)),
    isCut && `The latest ${MOST_SHOWN} of ${count(versions.length)}`,
  );
  if (versions.length === 1) {
    return [history, card(null, empty("catalog", "There is no other version to compare it with"))];
  }
  const earlier = newestFirst.find(({ version }) => version < entry.version);
  const from = Number(query.from ?? earlier?.version ?? entry.version);
  return h("div.columns.lopsided", history, await comparison(api, entry, from, newestFirst));
}

function historyTable(api, versions) {
  const name = (each) => {
    const href = links.playbook(each.path, { version: each.version, tab: "versions" });
    return h(
      "div.tags",
      h("a.name", { href }, `Version ${each.version}`),
      each.shipped && tag("shipped"),
      each.restored_from && tag(`copy of ${each.restored_from}`),
    );
  };
  const action = (each) => {
    if (each === versions[0]) return h("span.tag.accent", "latest");
    const label = `Roll back to version ${each.version}`;
    const onclick = () => confirmRollback(api, each);
    return h("button.button.small", { "aria-label": label, onclick }, "Roll back");
  };
  const columns = [
    { heading: "Version", look: "main", cell: name },
    { heading: "Registered", cell: (each) => timeAgo(each.created_at) },
    { heading: "", look: "number", cell: action },
  ];
  return table(columns, versions);
}

async function comparison(api, entry, from, versions) {
  const before = await api.post("catalog/resource", { path: entry.path, version: from });
  const picker = (name, label, chosen) => {
    const onchange = ({ target }) => {
      const query = { tab: "versions", from, version: entry.version, [name]: target.value };
      go(links.playbook(entry.path, query));
    };
    const option = ({ version }) => h("option", { selected: version === chosen }, version);
    return h("label.row", label, h("select", { name, onchange }, versions.map(option)));
  };
  const modules = before.digest !== entry.digest && "But the modules differ.";
  const difference = diffListing(before.content ?? "", entry.content ?? "");
  return card("Changes", difference ?? empty("good", "The sources have the same lines", modules), [
    picker("from", "From", from),
    picker("version", "to", entry.version),
  ]);
}

function confirmRollback(api, { path, version }) {
  confirmAction({
    title: `Roll back to version ${version}?`,
    content: h(
      "p",
      `Version ${version} of ${path} is registered again, as the next version. ` +
        "New executions use it at once. Those that are running keep theirs.",
    ),
    label: "Roll back",
    async act() {
      const done = await api.post("catalog/rollback", { path, version });
      const outcome = done.changed ? "is now a copy of" : "was already the same as";
      toast(`Version ${done.version} ${outcome} version ${version}.`);
      for (const warning of done.warnings) toast(warning, "warn");
      go(links.playbook(path, { tab: "versions" }));
    },
  });
}
