// A graph that can be scrolled, zoomed, walked with the arrow keys, and coloured by state.

import { h, setChildren, svg } from "../lib/dom.js";
import { compositionScene, playbookScene } from "../lib/scenes.js";
import { toneOf } from "./badge.js";
import {
  arrowhead,
  boxShape,
  captionOf,
  frameShape,
  linkShape,
  pathShape,
} from "./graph_shapes.js";

const MOST_IN_FULL = 80; // a composition with more nodes starts out compact
const MARGIN = { x: 44, y: 20 };
const ZOOM = { least: 0.1, most: 2, step: 1.25, leastAtFirst: 0.7 };
const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class GraphDrawing {
  #graph;
  #onPick;
  #isCompact;
  #scene;
  #canvas;
  #links; // the edges of the cell that is picked
  #nodes = new Map(); // `{box, shape}` by name
  #states = new Map();
  #picked = null;
  #zoom = null; // until the user sets one, it follows the width
  #viewport = h("div.viewport");

  /** `onPick(node)` is called when the user picks a step or a task. */
  constructor(graph, onPick) {
    this.#graph = graph;
    this.#onPick = onPick;
    this.#isCompact = this.#isComposition && graph.nodes.length > MOST_IN_FULL;
    this.element = h("div.graph", this.#viewport, this.#controls());
    this.#draw();
    new ResizeObserver(() => this.#scale()).observe(this.element);
  }

  /** `states` has a task's state by its name. Only the tasks that changed are touched. */
  colour(states) {
    for (const [name, state] of states) {
      if (this.#states.get(name) !== state) this.#paint(name, state);
    }
    this.#states = states;
  }

  pick(name) {
    this.#nodes.get(this.#picked)?.shape.classList.remove("picked");
    this.#picked = name;
    const node = this.#nodes.get(name);
    node?.shape.classList.add("picked");
    const touches = (edge) => node?.box.isCell && [edge.source, edge.target].includes(name);
    const boxOf = (end) => this.#nodes.get(end).box;
    const link = (edge) => linkShape(boxOf(edge.source), boxOf(edge.target));
    setChildren(this.#links, this.#graph.edges.filter(touches).map(link));
  }

  get #isComposition() {
    return this.#graph.nodes[0].kind === "formula";
  }

  #controls() {
    const control = (label, text, onclick) => {
      return h("button.button.small", { "aria-label": label, title: label, onclick }, text);
    };
    const switchDetail = ({ currentTarget }) => {
      this.#isCompact = !this.#isCompact;
      currentTarget.setAttribute("aria-pressed", this.#isCompact);
      this.#zoom = null;
      this.#draw();
    };
    const pressed = { "aria-pressed": String(this.#isCompact), onclick: switchDetail };
    return h(
      "div.controls",
      this.#isComposition && h("button.button.small", pressed, "Compact"),
      control("Zoom out", "−", () => this.#scale(this.#currentZoom / ZOOM.step)),
      control("Zoom in", "+", () => this.#scale(this.#currentZoom * ZOOM.step)),
      control("Fit the width", "Fit", () => this.#scale(this.#fittingZoom)),
    );
  }

  #draw() {
    const graph = this.#graph;
    this.#scene = this.#isComposition
      ? compositionScene(graph, this.#isCompact)
      : playbookScene(graph);
    const { frames, paths, boxes } = this.#scene;
    this.#nodes = new Map(boxes.map((box) => [box.name, { box, shape: this.#interactive(box) }]));
    const shapes = [...this.#nodes.values()].map(({ shape }) => shape);
    shapes[0].tabIndex = 0; // the whole graph is one stop for the Tab key
    this.#links = svg("g");
    this.#canvas = svg(
      "svg",
      {
        viewBox: [-MARGIN.x, -MARGIN.y, this.#width, this.#height].join(" "),
        role: "group",
        "aria-label": "Graph. The arrow keys move, and Enter picks.",
      },
      [arrowhead(), frames.map(frameShape), paths.map(pathShape), shapes, this.#links],
    );
    setChildren(this.#viewport, this.#canvas);
    for (const [name, state] of this.#states) this.#paint(name, state);
    this.pick(this.#picked);
    this.#scale();
  }

  #interactive(box) {
    const shape = boxShape(box);
    const choose = () => {
      this.pick(box.name);
      this.#onPick(box);
    };
    shape.addEventListener("click", choose);
    shape.addEventListener("keydown", (event) => {
      if (event.key === "Enter" || event.key === " ") choose();
      else if (event.key in DIRECTIONS) this.#moveFocus(box, DIRECTIONS[event.key]);
      else return;
      event.preventDefault();
    });
    return shape;
  }

  #paint(name, state) {
    const node = this.#nodes.get(name);
    if (!node) return;
    Object.assign(node.shape.dataset, { state, tone: toneOf(state) });
    node.shape.setAttribute("aria-label", `${name}: ${state}`);
    node.shape.querySelector("title").textContent = `${name}: ${state}`;
    const caption = node.shape.querySelector(".caption");
    if (caption) caption.textContent = state === "pending" ? captionOf(node.box) : state;
  }

  /** To the nearest node in that direction. One straight ahead beats one off to the side. */
  #moveFocus(from, [towardsX, towardsY]) {
    let [nearest, least] = [null, Infinity];
    for (const { box, shape } of this.#nodes.values()) {
      const [x, y] = [box.x - from.x, box.y - from.y];
      const ahead = x * towardsX + y * towardsY;
      const distance = ahead + 2 * Math.abs(x * towardsY + y * towardsX);
      if (ahead > 0 && distance < least) [nearest, least] = [shape, distance];
    }
    if (!nearest) return;
    for (const shape of this.#canvas.querySelectorAll("[tabindex='0']")) shape.tabIndex = -1;
    nearest.tabIndex = 0;
    nearest.focus();
  }

  get #width() {
    return this.#scene.width + 2 * MARGIN.x;
  }

  get #height() {
    return this.#scene.height + 2 * MARGIN.y;
  }

  get #fittingZoom() {
    return Math.min(this.#viewport.clientWidth / this.#width, 1);
  }

  get #currentZoom() {
    return this.#zoom ?? Math.max(this.#fittingZoom, ZOOM.leastAtFirst);
  }

  #scale(zoom = null) {
    if (zoom !== null) this.#zoom = Math.min(Math.max(zoom, ZOOM.least), ZOOM.most);
    this.#canvas.setAttribute("width", Math.floor(this.#width * this.#currentZoom));
    this.#canvas.setAttribute("height", Math.floor(this.#height * this.#currentZoom));
  }
}
