// The overview's parts that come from `GET /api/status`.

import { h } from "../lib/dom.js";
import { count, counted, duration, number } from "../lib/format.js";
import { links } from "../lib/routes.js";
import { badge } from "../widgets/badge.js";
import { chart } from "../widgets/chart.js";
import { card } from "../widgets/page.js";
import { empty, notice } from "../widgets/states.js";
import { table } from "../widgets/table.js";

const LATE_SECONDS = 30;
const HISTORY_SECONDS = 300;
const MOST_HELD_SHOWN = 6;

// The server keeps no history, so the charts show what this tab has seen.
const history = [];

const isLate = (queue) => number(queue?.oldest_seconds) > LATE_SECONDS;
const total = (pools, name) => pools.reduce((sum, pool) => sum + pool[name], 0);

/** What an operator should act on. Usually nothing. */
export function troubles({ pools, projection }) {
  const unserved = pools.filter(
    (pool) => !pool.workers && (pool.waiting || pool.name === "system"),
  );
  const notices = unserved.map(({ name, waiting }) => {
    const stopped = "Events are not published, and tenants' requests are not decided. ";
    return notice(
      "warn",
      `The ${name} pool has no worker`,
      h("p", name === "system" ? stopped : `It has ${counted(waiting, "execution")} waiting. `, [
        "Start one with ",
        h("code", `syspool worker --pool ${name}`),
        ".",
      ]),
    );
  });
  if (!projection) {
    const text = "The server still takes work, which starts when NATS is back.";
    notices.unshift(notice("bad", "NATS does not answer", h("p", text)));
  }
  return notices;
}

export function figures({ workers, pools, outbox, projection }) {
  const online = workers.filter((worker) => worker.online).length;
  const byPool = pools.map((pool) => `${pool.workers} ${pool.name}`).join(", ");
  const waiting = total(pools, "waiting") + total(pools, "deferred");
  const age = (queue) => {
    if (queue.oldest_seconds === null) return "up to date";
    return `the oldest is ${duration(queue.oldest_seconds)} old`;
  };
  return h(
    "div.figures",
    figure("Workers", count(online), byPool, !online && "bad"),
    figure(
      "Running",
      count(total(pools, "running")),
      `${count(waiting)} waiting`,
      pools.some(isLate) && "warn",
    ),
    figure("Outbox", count(outbox.pending), age(outbox), isLate(outbox) && "warn"),
    projection
      ? figure(
          "Projection lag",
          count(projection.lag),
          age(projection),
          isLate(projection) && "warn",
        )
      : figure("Projection lag", "–", "unknown without NATS", "warn"),
    outbox.parked
      ? figure("Parked", count(outbox.parked), h("a", { href: links.parked() }, "See why"), "bad")
      : figure("Parked", "0", "nothing to mend"),
  );
}

function figure(label, value, note, tone) {
  const attributes = { role: "group", "aria-label": label, "data-tone": tone };
  return h("div.card.figure", attributes, h("span", label), h("strong", value), h("span", note));
}

export function outboxCharts({ at, outbox }) {
  const now = { at: new Date(at) / 1000, ...outbox };
  if (!history.length || now.at > history.at(-1).at) history.push(now);
  while (history[0].at < now.at - HISTORY_SECONDS) history.shift();

  const depths = history.map(({ at, pending }) => ({ at, value: pending }));
  const rates = history.slice(1).map((sample, index) => {
    const published = sample.published_total - history[index].published_total;
    return { at: sample.at, value: Math.max(published, 0) / (sample.at - history[index].at) };
  });
  const rate = rates.length ? `${count(rates.at(-1).value)} a second` : "measuring…";
  return h(
    "div.columns",
    card("Outbox depth", chart("Rows waiting", depths), counted(outbox.pending, "row")),
    card("Publish rate", chart("Rows a second", rates), rate),
  );
}

export function workersCard({ workers }) {
  if (!workers.length) {
    const advice = ["Start one with ", h("code", "syspool worker"), "."];
    return card("Workers", empty("executions", "No worker has registered", advice));
  }
  const state = ({ online, silent_seconds: silence }) => [
    badge(online ? "online" : "offline"),
    !online && h("div.muted", `for ${duration(silence)}`),
  ];
  const columns = [
    {
      heading: "Worker",
      cell: (worker) => h("strong.clipped", { title: worker.name }, worker.name),
    },
    { heading: "Pool", cell: (worker) => worker.pool },
    { heading: "State", cell: state },
    { heading: "Holds", look: "main", cell: (worker) => held(worker.playbooks) },
  ];
  return card("Workers", table(columns, workers));
}

function held(playbooks) {
  if (!playbooks.length) return h("span.muted", "nothing yet");
  const sorted = playbooks.toSorted(
    (a, b) => b.resident - a.resident || a.path.localeCompare(b.path),
  );
  const chip = ({ path, version, resident }) => {
    const attributes = { href: links.playbook(path, { version }), title: resident && "Resident" };
    return h(resident ? "a.tag.accent" : "a.tag", attributes, `${path} `, h("b", `v${version}`));
  };
  const rest = sorted.slice(MOST_HELD_SHOWN);
  const summary = h("summary", `and ${count(rest.length)} more`);
  return [
    h("div.tags", sorted.slice(0, MOST_HELD_SHOWN).map(chip)),
    rest.length > 0 && h("details.more", summary, h("div.tags", rest.map(chip))),
  ];
}
