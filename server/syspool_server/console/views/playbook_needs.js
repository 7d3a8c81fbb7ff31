// What a version needs, beside what the workers' policy grants it.

import { h } from "../lib/dom.js";
import { bytes, count, counted, duration } from "../lib/format.js";
import { links } from "../lib/routes.js";
import { badge, tag } from "../widgets/badge.js";
import { card, facts } from "../widgets/page.js";
import { empty, notice } from "../widgets/states.js";
import { table } from "../widgets/table.js";

const GRANTS = {
  capabilities: "Capabilities",
  http: "HTTP",
  secrets: "Secrets",
  subjects: "Subjects",
  streams: "Streams",
  buckets: "Buckets",
  playbooks: "Playbooks",
};

export async function needsTab({ api, entry }) {
  const report = await api.get(`catalog/${entry.catalog_id}/needs`);
  const denials = report.needs.filter((need) => need.verdict === "denied").length;
  const consequence = h(
    "p",
    "An execution fails when it reaches one, unless its rules handle that.",
  );
  const omitted = report.omitted > 0 && `${count(report.omitted)} more are not shown`;
  return [
    denials > 0 && notice("bad", `The policy denies ${counted(denials, "need")}`, consequence),
    h(
      "div.columns",
      card("Needs", needsTable(entry, report.needs), omitted),
      h(
        "div.stack",
        card("Granted", grantList(report.granted), h("span.clipped", `by ${report.worker_id}`)),
        card("Limits", limitList(report.granted.limits)),
      ),
    ),
  ];
}

function needsTable({ path, version, kind }, needs) {
  if (!needs.length) return empty("good", "It needs nothing", "It computes, and reaches nothing.");
  const what = (need) => [h("code", need.what), need.reason && h("div.muted", need.reason)];
  const place = ({ line }) => {
    const isInSource = line && kind !== "wasmplaybook";
    return isInSource && h("a", { href: links.playbook(path, { version, line }) }, line);
  };
  const columns = [
    { heading: "Verdict", cell: (need) => badge(need.verdict) },
    { heading: "Need", look: "main", cell: what },
    { heading: "Line", look: "number", cell: place },
  ];
  return table(columns, needs);
}

function grantList(granted) {
  const row = ([name, label]) => {
    const entries = granted[name].map((each) => tag(each));
    return h(
      "div",
      h("dt", label),
      h("dd.tags", entries.length ? entries : h("span.muted", "none")),
    );
  };
  return h("dl.ledger", Object.entries(GRANTS).map(row));
}

function limitList(limits) {
  const time = (seconds) => (seconds === null ? "no limit" : duration(seconds));
  return facts({
    Memory: bytes(limits.memory_bytes),
    CPU: time(limits.cpu_seconds_in_all),
    Deadline: time(limits.deadline_seconds),
    Effects: count(limits.effects_in_all),
    Response: bytes(limits.response_bytes),
    Result: bytes(limits.result_bytes),
  });
}
