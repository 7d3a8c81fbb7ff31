// The shapes that a scene is drawn with.

import { svg } from "../lib/dom.js";
import { shortened } from "../lib/format.js";

const CHARACTER_WIDTH = 7.4;
const LABEL_CHARACTERS = 26;

export function arrowhead() {
  const size = { markerWidth: 7, markerHeight: 7, markerUnits: "userSpaceOnUse" };
  const marker = { id: "arrowhead", viewBox: "0 0 8 8", refX: 8, refY: 4, orient: "auto", ...size };
  return svg("defs", svg("marker", marker, svg("path.arrowhead", { d: "M0 0L8 4L0 8z" })));
}

export function frameShape({ name, x, y, width, height }) {
  return svg(
    "g.frame",
    svg("rect", { x, y, width, height, rx: 12 }),
    svg("text", { x: x + 14, y: y + 22 }, fitted(name, width - 28), svg("title", name)),
  );
}

export function boxShape(box) {
  const { name, x, y, width, height } = box;
  const attributes = { transform: `translate(${x} ${y})`, tabindex: -1, role: "button" };
  const group = svg("g.node", { ...attributes, "aria-label": name }, svg("title", name));
  if (box.isCell) {
    group.classList.add("cell");
    group.append(svg("rect", { width, height, rx: 4 }));
    return group;
  }
  const ownName = box.formula ? name.slice(`${box.formula}::`.length) : name;
  group.append(
    svg("rect", { width, height, rx: box.kind === "health-gate" ? height / 2 : 8 }),
    svg("circle", { cx: 16, cy: height / 2, r: 4 }),
    svg("text.name", { x: 28, y: height / 2 - 3 }, fitted(ownName, width - 36)),
    svg("text.caption", { x: 28, y: height / 2 + 12 }, fitted(captionOf(box), width - 8)),
  );
  return group;
}

export function captionOf({ tools, loops }) {
  return [tools.join(", ") || "routes", loops && "loop"].filter(Boolean).join(" · ");
}

export function pathShape({ points, downwards, condition }) {
  const attributes = { d: outline(points, downwards), "marker-end": "url(#arrowhead)" };
  const line = svg(condition ? "path.edge.conditional" : "path.edge", attributes);
  if (!condition) return line;
  const [from, to] = points.length > 1 ? points : [points[0], shifted(points[0], 90)];
  const text = condition.replace(/^\s*\{\{\s*|\s*\}\}\s*$/g, "");
  const middle = { x: (from.x + to.x) / 2, y: (from.y + to.y) / 2 + 4 };
  return [
    line,
    svg("text.condition", middle, shortened(text, LABEL_CHARACTERS), svg("title", text)),
  ];
}

/** A straight line between two cells, which have no edges drawn until one is picked. */
export function linkShape(from, to) {
  const centre = (box) => `${box.x + box.width / 2} ${box.y + box.height / 2}`;
  return svg("path.link", { d: `M${centre(from)}L${centre(to)}` });
}

function outline(points, downwards) {
  const [{ x, y }] = points;
  if (points.length === 1) return `M${x} ${y - 10}c26 -8 26 28 0 20`; // from a step to itself
  const curves = points.slice(1).map((to, index) => {
    const from = points[index];
    const [midX, midY] = [(from.x + to.x) / 2, (from.y + to.y) / 2];
    const bends = downwards ? [from.x, midY, to.x, midY] : [midX, from.y, midX, to.y];
    return `C${bends.join(" ")} ${to.x} ${to.y}`;
  });
  return `M${x} ${y}${curves.join("")}`;
}

function shifted({ x, y }, right) {
  return { x: x + right, y };
}

function fitted(text, width) {
  return shortened(text, Math.floor(width / CHARACTER_WIDTH));
}
