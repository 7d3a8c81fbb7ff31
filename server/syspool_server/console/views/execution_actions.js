// What can be done with an execution: cancel, replay, retry, or run again.

import { h, setChildren } from "../lib/dom.js";
import { capitalized, counted } from "../lib/format.js";
import { go, links } from "../lib/routes.js";
import { confirmAction } from "../widgets/dialog.js";
import { icon } from "../widgets/icons.js";
import { loading, notice } from "../widgets/states.js";
import { openRunDialog } from "./run_dialog.js";

/** A replay's outcome is put in `verdict`. */
export function executionActions(api, { execution, entry, payload, isRun, effects }, verdict) {
  const route = `executions/${execution.execution_id}`;
  const button = (onclick, ...label) => h("button.button", { onclick }, label);
  if (execution.status === "RUNNING") return button(() => confirmCancel(api, route), "Cancel");

  const isTask = entry?.kind === "composition" && !isRun;
  const canReplay = effects && !effects.truncated;
  return [
    canReplay && button(() => replay(api, execution, verdict), icon("replay"), "Replay"),
    isRun && execution.status !== "COMPLETED" && button(() => confirmRetry(api, route), "Retry"),
    entry && !isTask && button(() => openRunDialog(api, entry, payload), "Run again"),
  ].map((each) => each || null);
}

function confirmCancel(api, route) {
  confirmAction({
    title: "Cancel this execution?",
    content: h("p", "It stops where it is. What it has done already stays done."),
    label: "Cancel it",
    isDangerous: true,
    act: () => api.post(`${route}/cancel`),
  });
}

function confirmRetry(api, route) {
  confirmAction({
    title: "Retry this run?",
    content: h("p", "A new run starts with the same payload, and reuses the results of this one."),
    label: "Retry",
    act: async () => go(links.execution((await api.post(`${route}/retry`)).execution_id)),
  });
}

/** Replays the version that ran, or else `version`. */
async function replay(api, execution, verdict, version = null) {
  verdict.role = "status";
  setChildren(verdict, h("div.card", loading("A worker is replaying it…")));
  try {
    const route = `executions/${execution.execution_id}/replay`;
    const replayed = await api.post(route, { against_version: version });
    const offer = !version && (await offerLatest(api, execution, verdict));
    setChildren(verdict, outcome(replayed, execution.path, version ?? execution.version, offer));
  } catch (error) {
    setChildren(verdict, notice("bad", "It was not replayed", h("p", capitalized(error.message))));
  }
}

async function offerLatest(api, execution, verdict) {
  const [latest] = await api.versions({ path: execution.path, latest: true });
  if (!latest || latest.version === execution.version) return null;
  const onclick = () => replay(api, execution, verdict, latest.version);
  return h("p", h("button.link", { onclick }, `Would version ${latest.version} do the same?`));
}

function outcome({ effects, divergence }, path, version, offer) {
  if (!divergence) {
    const text = `It was given the ${counted(effects, "recorded effect")}, and did no I/O.`;
    return notice("good", `Version ${version} goes the same way`, h("p", text), offer);
  }
  const { reason, step, line, recorded, replayed } = divergence;
  const place =
    line && h("a", { href: links.playbook(path, { version, line }) }, `See line ${line}.`);
  const side = (label, text) => text && h("div", h("dt", label), h("dd", h("pre", text)));
  return notice(
    "warn",
    `Version ${version} diverges${step ? ` at the step ${step}` : ""}`,
    h("p", `${capitalized(reason)}. `, place),
    h("dl.ledger", side("Recorded", recorded), side("Replayed", replayed)),
    offer,
  );
}
