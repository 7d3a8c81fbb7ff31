// Turns a graph from the API into a scene: `{width, height, frames, boxes, paths}`, all placed.

import { layOut } from "./layers.js";

const STEP = { width: 176, height: 46 };
const TASK = { width: 148, height: 44 };
const CELL = { width: 16, height: 16, pitch: 20 };
const FRAME = { padding: 14, title: 34, leastWidth: 148 };

const STEPS = { downwards: true, gapAlong: 52, gapAcross: 24, mostAcross: 1600 };
const TASKS = { downwards: true, gapAlong: 26, gapAcross: 12, mostAcross: 1000 };
const FORMULAS = { downwards: false, gapAlong: 72, gapAcross: 20, mostAcross: 1200 };

export function playbookScene({ nodes, edges }) {
  return { ...layered(nodes, edges, STEP, STEPS), frames: [] };
}

/** Each formula is a frame around its tasks. With `isCompact` they are a grid of small cells. */
export function compositionScene({ nodes, edges }, isCompact) {
  const formulaOf = new Map(nodes.map((node) => [node.name, node.formula]));
  const tasksOf = Map.groupBy(nodes, (node) => node.formula);
  const edgesOf = Map.groupBy(edges, (edge) => formulaOf.get(edge.source));

  const frames = tasksOf.get(null).map((formula) => {
    const [tasks, within] = [tasksOf.get(formula.name), edgesOf.get(formula.name) ?? []];
    const inner = isCompact ? grid(tasks) : layered(tasks, within, TASK, TASKS);
    const width = Math.max(inner.width, FRAME.leastWidth) + 2 * FRAME.padding;
    return { ...formula, inner, width, height: FRAME.title + inner.height + FRAME.padding };
  });
  const outer = layOut(frames, edgesOf.get(null) ?? [], FORMULAS);

  const scene = { width: outer.width, height: outer.height, frames: [], boxes: [] };
  scene.paths = outer.paths.map((path) => ({ ...path, downwards: false }));
  for (const { inner, ...frame } of frames) {
    const { x, y } = outer.boxes.get(frame.name);
    const moved = (at) => ({ ...at, x: at.x + x + FRAME.padding, y: at.y + y + FRAME.title });
    scene.frames.push({ ...frame, x, y });
    for (const box of inner.boxes) scene.boxes.push(moved(box));
    for (const path of inner.paths) scene.paths.push({ ...path, points: path.points.map(moved) });
  }
  return scene;
}

function layered(nodes, edges, size, spacing) {
  const sized = nodes.map((node) => ({ ...node, ...size }));
  const { width, height, boxes, paths } = layOut(sized, edges, spacing);
  return {
    width,
    height,
    boxes: sized.map((node) => ({ ...node, ...boxes.get(node.name) })),
    paths: paths.map((path) => ({ ...path, downwards: spacing.downwards })),
  };
}

function grid(tasks) {
  const { width, height, pitch } = CELL;
  const columns = Math.max(
    Math.ceil(Math.sqrt(tasks.length)),
    Math.floor(FRAME.leastWidth / pitch),
  );
  const boxes = tasks.map((task, index) => {
    const [x, y] = [(index % columns) * pitch, Math.floor(index / columns) * pitch];
    return { ...task, width, height, x, y, isCell: true };
  });
  const extent = (cells) => cells * pitch - (pitch - width);
  const rows = Math.ceil(tasks.length / columns);
  return { width: extent(columns), height: extent(rows), boxes, paths: [] };
}
