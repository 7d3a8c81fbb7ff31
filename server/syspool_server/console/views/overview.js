// How things stand now. The operator sees the whole installation, and a tenant its own work.

import { ifAvailable } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { keepFresh } from "../lib/live.js";
import { links } from "../lib/routes.js";
import { badge } from "../widgets/badge.js";
import { card, pageHeader, timeAgo } from "../widgets/page.js";
import { empty } from "../widgets/states.js";
import { table } from "../widgets/table.js";
import { bootstrapCard } from "./overview_bootstrap.js";
import { figures, outboxCharts, troubles, workersCard } from "./overview_platform.js";
import { executionsTable, noExecutions } from "./executions.js";

const REFRESH_SECONDS = 2;
const MOST_EXECUTIONS = 6;
const MOST_FLOWS = 50;

export async function overviewView({ api, caller }) {
  const content = h("div.stack");
  const draw = caller.tenant ? tenantOverview : operatorOverview;
  await keepFresh(api.signal, REFRESH_SECONDS, async () => redraw(content, await draw(api)));
  const subtitle = caller.tenant && `What ${caller.tenant} is running.`;
  return [pageHeader("Overview", { subtitle }), content];
}

async function operatorOverview(api) {
  const [status, bootstrap, flows, executions] = await Promise.all([
    api.get("status"),
    api.get("bootstrap/status"),
    flowsCard(api),
    executionsCard(api, "Latest executions", {}, noExecutions()),
  ]);
  return [
    h("div.stack.optional", troubles(status)),
    figures(status),
    outboxCharts(status),
    workersCard(status),
    h("div.columns.level", bootstrapCard(bootstrap), flows),
    executions,
  ];
}

function tenantOverview(api) {
  return Promise.all([
    executionsCard(api, "Latest executions", {}, noExecutions()),
    executionsCard(
      api,
      "Latest failures",
      { status: "FAILED" },
      empty("good", "Nothing has failed"),
    ),
    flowsCard(api),
  ]);
}

async function executionsCard(api, title, filter, otherwise) {
  const query = { ...filter, top_level: true, limit: MOST_EXECUTIONS };
  const { executions } = (await ifAvailable(api.get("executions", query))) ?? {};
  if (!executions) return null;
  const all = h("a", { href: links.executions(filter) }, "See all");
  return card(title, executions.length ? executionsTable(executions) : otherwise, all);
}

async function flowsCard(api) {
  const page = await ifAvailable(api.post("flows/list", { limit: MOST_FLOWS }));
  if (!page) return null;
  if (!page.flows.length) {
    const advice = ["Start one with ", h("code", "syspool flow start"), "."];
    return card("Flows", empty("overview", "No flows are running", advice));
  }
  const name = (flow) => [
    h("strong", flow.flow_id),
    h("div.muted", `${flow.blueprint} in ${flow.workspace}`),
  ];
  const columns = [
    { heading: "Flow", look: "main", cell: name },
    {
      heading: "State",
      cell: ({ status }) => badge(status, status === "running" ? "good" : "busy"),
    },
    { heading: "Queues", look: "number", cell: (flow) => count(flow.queues.length) },
    { heading: "Started", cell: (flow) => timeAgo(flow.started_at) },
  ];
  return card("Flows", table(columns, page.flows), page.next && `The first ${MOST_FLOWS}`);
}
