// One execution: how it stands, what it did, and where in its source it went wrong.

import { ApiError, ifAvailable } from "../lib/api.js";
import { h, redraw, setChildren } from "../lib/dom.js";
import { faultsOf } from "../lib/faults.js";
import { duration, moment } from "../lib/format.js";
import { memberText, parseExactly } from "../lib/json.js";
import { DONE, keepFresh } from "../lib/live.js";
import { links } from "../lib/routes.js";
import { badge } from "../widgets/badge.js";
import { jsonListing, sourceListing } from "../widgets/code.js";
import { card, facts, pageHeader } from "../widgets/page.js";
import { empty, notice } from "../widgets/states.js";
import { executionActions } from "./execution_actions.js";
import { RunPanel } from "./execution_run.js";
import { timeline } from "./execution_timeline.js";

const REFRESH_SECONDS = 1;
const MOST_LOG_ENTRIES = 1000;

export async function executionView({ api, name: id, query }) {
  if (!/^\d+$/.test(id)) throw new ApiError(404, "An execution's id has only digits.");
  const route = `executions/${id}`;
  const subject = await loadSubject(api, route);
  const run = subject.isRun ? new RunPanel(id, subject.graph, query.task) : null;
  const [head, verdict, details] = [h("div.stack"), h("div.stack.optional"), h("div.stack")];

  await keepFresh(api.signal, REFRESH_SECONDS, async () => {
    const text = await api.getText(route, { include_events: "false" });
    const execution = parseExactly(text);
    const hasEnded = execution.status !== "RUNNING";
    // These come after the status, so that they are complete if it says that it has ended.
    const [log, tasks, effects] = await Promise.all([
      api.get(`${route}/log`, { limit: MOST_LOG_ENTRIES }),
      run && api.get(`${route}/tasks`),
      hasEnded && !run && ifAvailable(api.get(`${route}/effects`)),
    ]);
    const record = { ...subject, execution, log: log.entries, tasks, effects };
    redraw(head, heading(execution, executionActions(api, record, verdict)), summary(record));
    run?.update(tasks);
    if (hasEnded || !details.firstChild) setChildren(details, detailCards(record, text));
    else if (!run) redraw(details.querySelector(".timeline"), [...timeline(record).childNodes]);
    return hasEnded ? DONE : null;
  });
  return [head, verdict, run?.element, details];
}

/** What does not change. A version that was removed, or is the platform's, may not be readable. */
async function loadSubject(api, route) {
  const { catalog_id } = await api.get(route, { include_events: "false" });
  const [entry, graph, payload] = await Promise.all([
    ifAvailable(api.post("catalog/resource", { catalog_id })),
    ifAvailable(api.get(`catalog/${catalog_id}/graph`)),
    api.getText(`${route}/payload`),
  ]);
  const mayBeRun = (!entry || entry.kind === "composition") && !memberText(payload, "syspool.call");
  const isRun = mayBeRun && Boolean(await ifAvailable(api.get(`${route}/tasks`)));
  return { entry, graph, payload, isRun };
}

function heading(execution, actions) {
  const above = [
    h("a", { href: links.executions() }, "Executions"),
    ` / ${execution.execution_id}`,
  ];
  return pageHeader(execution.path, { above, beside: badge(execution.status), actions });
}

function summary({ execution, entry, log, tasks }) {
  const { path, version, status, error } = execution;
  const other = (id) => id && h("a", { href: links.execution(id) }, id);
  const known = facts({
    Version: entry ? h("a", { href: links.playbook(path, { version }) }, version) : version,
    Started: moment(execution.start_time),
    [status === "RUNNING" ? "Running for" : "Took"]: duration(execution.duration_seconds),
    Tenant: execution.tenant,
    "Started by": execution.started_by,
    Worker: log.findLast((each) => each.event_type === "command.claimed")?.worker_id,
    Parent: other(execution.parent_execution_id),
    "Retry of": other(tasks?.retry_of),
  });
  const titles = { RUNNING: "It has stalled", FAILED: "It failed", CANCELLED: "It was cancelled" };
  const tone = status === "FAILED" ? "bad" : "warn";
  return [card(null, known), error && notice(tone, titles[status], h("pre", error))];
}

function detailCards(record, executionText) {
  const { execution, entry, payload, isRun } = record;
  const faults = faultsOf(record);
  const source = entry && sourceListing(entry.content ?? "", faults);
  source?.reveal(faults[0]?.line);
  const absent = () =>
    empty("catalog", "The source is not available", "It was removed, or is not yours.");
  const sourceCard = card("Source", source?.element ?? absent());

  const result = execution.status === "COMPLETED" && memberText(executionText, "result");
  const values = [
    result && !isRun && card("Result", jsonListing("Result", result)),
    card("Payload", jsonListing("Payload", payload)),
  ];
  const showLine = (line) => {
    source.reveal(line);
    sourceCard.scrollIntoView({ block: "nearest" });
  };
  const story = !isRun && card("Timeline", timeline(record, source && showLine));
  const look = isRun ? "div.columns.lopsided" : "div.columns";
  return h(look, h("div.stack", story, values), sourceCard);
}
