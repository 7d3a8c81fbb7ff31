// An execution's events in order, with each step's effects under it.
//
// A worker reports the steps together at the end, so they have an order but no times of their own.

import { h } from "../lib/dom.js";
import { hasLinesInSource, placedError } from "../lib/faults.js";
import { count, counted, duration } from "../lib/format.js";
import { badge, tag } from "../widgets/badge.js";

const EFFECTS_AT_FIRST = 6;
const EFFECTS_AT_A_TIME = 200;
const STEP_ENDS = { "step.done": "good", "step.failed": "bad", "step.skipped": "quiet" };

const MILESTONES = {
  "playbook.initialized": ({ context }) => ["quiet", `Started by ${context?.started_by}`],
  "command.issued": ({ context }) => ["quiet", `Queued for the ${context?.pool} pool`],
  "command.claimed": ({ worker_id }) => ["quiet", `Claimed by ${worker_id}`],
  "playbook.completed": () => ["good", "Completed"],
  "playbook.failed": () => ["bad", "Failed"],
  "execution.cancelled": ({ context }) => ["warn", `Cancelled by ${context?.by}`],
};
const SAID_BY_OTHERS = ["command.started", "command.completed", "command.failed"];

/** `showLine(line)`, if it is given, is called when the user picks a line's number. */
export function timeline({ execution, graph, log, effects }, showLine = null) {
  const all = effects?.effects ?? [];
  const longest = all.reduce((most, effect) => Math.max(most, effect.duration_ms), 1);
  const lineButton = (step, line = graph?.nodes.find((node) => node.name === step)?.line) => {
    if (!showLine || !line || !hasLinesInSource(graph, step)) return null;
    return h("button.link", { onclick: () => showLine(line) }, `line ${line}`);
  };
  const listOf = (some) => some && effectList(some, longest, lineButton);

  // The journal does not say which visit of a step an effect belongs to: the last one has them all.
  const effectsOf = Map.groupBy(all, (effect) => effect.step);
  const ends = log.filter((entry) => entry.event_type in STEP_ENDS);
  const lastEnds = new Map(ends.map((entry) => [entry.step, entry]));
  const strays = all.filter((effect) => !lastEnds.has(effect.step));
  const ending = placedError(execution.error);

  function itemOf(entry) {
    const { event_type: type, step, context } = entry;
    const error = entry.error ?? context?.error;
    if (type in MILESTONES) {
      const [tone, text] = MILESTONES[type](entry);
      const since = (new Date(entry.created_at) - new Date(execution.start_time)) / 1000;
      return item(tone, h("span.muted", text), h("span.muted", `+${duration(since)}`));
    }
    if (type in STEP_ENDS) {
      const title = [h("strong", step), type !== "step.done" && badge(type.slice("step.".length))];
      const own = lastEnds.get(step) === entry ? effectsOf.get(step) : null;
      // The execution's own error says more than the step's event: the line, and the kind.
      const fault = lastEnds.get(step) === entry && ending?.step === step ? ending : null;
      const below = [listOf(own), errorText(fault?.text ?? error)];
      return item(STEP_ENDS[type], title, lineButton(step, fault?.line), below);
    }
    if (type === "effect.denied") {
      const line = context?.path === execution.path && lineButton(step, context.line);
      return item("bad", [badge("denied"), h("span.muted", step)], line, errorText(error));
    }
    if (type === "log") return item("quiet", h("pre", context?.message), h("span.muted", step));
    return item("quiet", type ?? "An event with no type", null, errorText(error));
  }

  const items = log.filter((entry) => !SAID_BY_OTHERS.includes(entry.event_type)).map(itemOf);
  const dropped = log.find((entry) => entry.context?.events_dropped)?.context.events_dropped;
  const beforeTheEnd = [
    strays.length > 0 && item("quiet", h("strong", "Other effects"), null, listOf(strays)),
    dropped && item("warn", `${counted(dropped, "further event")} had no room in the log`),
    effects?.truncated && item("warn", "Further effects had no room in the journal"),
  ];
  if (execution.status === "RUNNING") {
    return h("ol.timeline", items, item("busy", "Running. Its steps are listed when it ends."));
  }
  return h(
    "ol.timeline",
    items.slice(0, -1),
    beforeTheEnd.map((each) => each || null),
    items.at(-1),
  );
}

function item(tone, title, aside = null, ...below) {
  return h("li", { "data-tone": tone }, h("div.entry", h("div.tags", title), aside), below);
}

function errorText(error) {
  return error ? h("div.error-text", error) : null;
}

function effectList(effects, longest, lineButton) {
  const row = (effect) => {
    const bar = h("meter", { value: effect.duration_ms ?? 0, max: longest, "aria-hidden": "true" });
    const took = effect.duration_ms !== null && duration(effect.duration_ms / 1000);
    return h(
      "li",
      { title: effect.error },
      tag(effect.capability),
      h("code", effect.summary),
      effect.outcome === "ok" ? bar : [badge(effect.outcome), lineButton(effect.step, effect.line)],
      h("span.took", took),
    );
  };
  const list = h("ul.effects", effects.slice(0, EFFECTS_AT_FIRST).map(row));
  const rest = () => effects.length - list.children.length;
  const more = h("button.link", { onclick: showMore }, `Show more (${count(rest())} left)`);
  function showMore() {
    const shown = list.children.length;
    list.append(...effects.slice(shown, shown + EFFECTS_AT_A_TIME).map(row));
    more.textContent = `Show more (${count(rest())} left)`;
    more.hidden = rest() === 0;
  }
  return [list, rest() > 0 && more];
}
