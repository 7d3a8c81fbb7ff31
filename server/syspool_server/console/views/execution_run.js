// A composition's run: its graph, coloured as the tasks go, and the tasks that need a look.

import { h, redraw } from "../lib/dom.js";
import { count, counted } from "../lib/format.js";
import { links, remember } from "../lib/routes.js";
import { badge, toneOf } from "../widgets/badge.js";
import { GraphDrawing } from "../widgets/graph.js";
import { card, facts } from "../widgets/page.js";
import { table } from "../widgets/table.js";

const STATES = ["completed", "failed", "running", "waiting", "ready", "pending", "skipped"];
const NOTABLE = ["failed", "running", "waiting"];
const MOST_LISTED = 50;

export class RunPanel {
  #graph;
  #drawing = null;
  #tasks = [];
  #picked;
  #tally = h("div.row");
  #progress = h("div.progress", { "aria-hidden": "true" });
  #detail = h("div.detail", { "aria-live": "polite" });
  #list = h("div.optional");

  /** `graph` is null if the version can no longer be read. Then the tasks are only listed. */
  constructor(id, graph, picked) {
    this.#graph = graph;
    this.#picked = picked;
    if (graph) {
      this.#drawing = new GraphDrawing(graph, ({ name }) => {
        this.#picked = name;
        remember(links.execution(id, { task: name }));
        this.#drawDetail();
      });
      this.#drawing.pick(picked);
    }
    const content = [this.#progress, graph && [this.#drawing.element, this.#detail]];
    this.element = h("div.stack", card("Tasks", content, this.#tally), this.#list);
  }

  update({ tasks }) {
    this.#tasks = tasks;
    this.#drawing?.colour(new Map(tasks.map((task) => [task.name, task.status])));
    const byState = Map.groupBy(tasks, (task) => task.status);
    const present = STATES.filter((state) => byState.has(state));
    const amount = (state) => byState.get(state).length;
    const tally = (state) => badge(`${count(amount(state))} ${state}`, toneOf(state));
    const share = (state) => {
      const part = h("span", { "data-tone": toneOf(state) });
      part.style.flexGrow = amount(state);
      return part;
    };
    redraw(this.#tally, present.map(tally));
    this.#progress.replaceChildren(...present.map(share));
    this.#drawDetail();
    const listed = (this.#graph ? NOTABLE : STATES).flatMap((state) => byState.get(state) ?? []);
    redraw(this.#list, listed.length > 0 && taskList(listed));
  }

  #drawDetail() {
    const task = this.#tasks.find(({ name }) => name === this.#picked);
    if (!task || !this.#graph) {
      redraw(this.#detail, h("p.inset.muted", "Pick a task to see its tries and its execution."));
      return;
    }
    const sources = this.#graph.edges.filter((edge) => edge.target === task.name);
    const names = sources.slice(0, 5).map((edge) => edge.source);
    const known = facts({
      Task: task.name,
      State: badge(task.status),
      Tries: task.attempts > 0 && count(task.attempts),
      Items: task.items !== null && count(task.items),
      After: sources.length > names.length ? counted(sources.length, "task") : names.join(", "),
      "Latest execution": executionLink(task),
    });
    redraw(this.#detail, known, task.error && h("p.inset.error-text", task.error));
  }
}

function executionLink({ execution_id: id }) {
  return id && h("a", { href: links.execution(id) }, id);
}

function taskList(tasks) {
  const name = (task) => [h("strong", task.name), task.error && h("div.error-text", task.error)];
  const columns = [
    { heading: "State", cell: (task) => badge(task.status) },
    { heading: "Task", look: "main", cell: name },
    { heading: "Tries", look: "number", cell: (task) => count(task.attempts) },
    { heading: "Execution", cell: executionLink },
  ];
  const cut = tasks.length > MOST_LISTED && `The first ${MOST_LISTED} of ${count(tasks.length)}`;
  return card("Tasks to watch", table(columns, tasks.slice(0, MOST_LISTED)), cut);
}
