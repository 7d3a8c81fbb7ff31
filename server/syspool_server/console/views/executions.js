// The list of executions, newest first. It pages by id, so every page costs the same.

import { h, redraw } from "../lib/dom.js";
import { capitalized, duration } from "../lib/format.js";
import { keepFresh } from "../lib/live.js";
import { go, links } from "../lib/routes.js";
import { badge, tag } from "../widgets/badge.js";
import { card, choices, pageHeader, pager, timeAgo } from "../widgets/page.js";
import { empty } from "../widgets/states.js";
import { table } from "../widgets/table.js";

const PAGE = 50;
const REFRESH_SECONDS = 2;
const STATUSES = ["RUNNING", "COMPLETED", "FAILED", "CANCELLED"];

export async function executionsView({ api, caller, query }) {
  const { status, path, tenant, children, before } = query;
  const filter = { status, path, tenant, children };
  const list = h("div.stack");

  await keepFresh(api.signal, REFRESH_SECONDS, async () => {
    const wanted = { status, path, tenant, before, top_level: !children, limit: PAGE + 1 };
    const { executions } = await api.get("executions", wanted);
    const page = executions.slice(0, PAGE);
    const turn = (label, id) =>
      h("a.button", { href: links.executions({ ...filter, before: id }) }, label);
    const isFiltered = status || path || tenant || before;
    redraw(
      list,
      card(null, page.length ? executionsTable(page) : isFiltered ? noMatch() : noExecutions()),
      pager(
        before && turn("Newest"),
        executions.length > PAGE && turn("Older", page.at(-1).execution_id),
      ),
    );
  });
  return [pageHeader("Executions"), filterBar(api, caller, filter), list];
}

function filterBar(api, caller, filter) {
  const changed = (change) => links.executions({ ...filter, ...change });
  const statusChoice = (status) => ({
    label: status ? capitalized(status.toLowerCase()) : "All",
    link: changed({ status }),
    isCurrent: status === filter.status,
  });
  const field = (name, label, list) => {
    const onchange = ({ target }) => go(changed({ [name]: target.value.trim() }));
    const labels = { "aria-label": label, placeholder: label };
    return h("input", { type: "search", name, value: filter[name], list, onchange, ...labels });
  };
  const toggle = h("input", {
    type: "checkbox",
    name: "children",
    checked: Boolean(filter.children),
    onchange: ({ target }) => go(changed({ children: target.checked })),
  });
  return h(
    "div.row.filters",
    choices("segments", "Status", [undefined, ...STATUSES].map(statusChoice)),
    field("path", "Whole path", "paths"),
    pathSuggestions(api),
    !caller.tenant && field("tenant", "Tenant"),
    h("label.row", { title: "Such as the tasks of a composition" }, toggle, "Children too"),
  );
}

function pathSuggestions(api) {
  const list = h("datalist", { id: "paths" });
  api
    .get("catalog/versions", { latest: true })
    .then(({ versions }) =>
      list.append(...versions.map(({ path }) => h("option", { value: path }))),
    )
    .catch(() => list.remove()); // the field works without them
  return list;
}

export function executionsTable(executions) {
  const name = (execution) => [
    h(
      "div.tags",
      h("a.name", { href: links.execution(execution.execution_id) }, execution.path),
      h("span.muted", `v${execution.version}`),
      execution.parent_execution_id && tag("child"),
    ),
    execution.error && h("div.error-text.one-line", execution.error),
  ];
  const columns = [
    { heading: "Status", cell: (execution) => badge(execution.status) },
    { heading: "Playbook", look: "main", cell: name },
    { heading: "Id", look: "minor", cell: (execution) => h("code.muted", execution.execution_id) },
    { heading: "Started", cell: (execution) => timeAgo(execution.start_time) },
    { heading: "Took", look: "number", cell: (execution) => duration(execution.duration_seconds) },
  ];
  return table(columns, executions);
}

export function noExecutions() {
  const catalog = h("a", { href: links.catalog() }, "catalog");
  const advice = [
    "Run a playbook from the ",
    catalog,
    ", or with ",
    h("code", "syspool execute"),
    ".",
  ];
  return empty("executions", "Nothing has run yet", advice);
}

function noMatch() {
  const clear = h("a", { href: links.executions() }, "Clear the filters");
  return empty("search", "No execution matches", clear);
}
