// Lays a directed graph out in layers, so that its edges run one way and seldom cross.
//
// 1. Edges that close a cycle are turned round.
// 2. A node's layer is the length of the longest path that leads to it.
// 3. An edge that skips layers gets a waypoint in each, so that it passes between the nodes.
// 4. Layer by layer, each item is put as near as it can be to the middle of those that lead to it.
//
// "Along" is the direction of the edges, and "across" that of a layer.

const MOST_WAYPOINTS = 4000; // further edges are drawn straight, behind the nodes
const WAYPOINT_ACROSS = 8;

/**
 * Nodes are `{name, width, height}` and edges `{source, target}`. A layer wider than `mostAcross`
 * is folded into several. Returns `{width, height, boxes, paths}`: each node's corner by its name,
 * and each edge with its `points`.
 */
export function layOut(nodes, edges, { downwards, gapAlong, gapAcross, mostAcross }) {
  const items = new Map();
  for (const { name, width, height } of nodes) {
    const [along, across] = downwards ? [height, width] : [width, height];
    items.set(name, { along, across, outgoing: [], leaders: [], layer: 0 });
  }
  const links = edges.map((edge) => ({
    edge,
    from: items.get(edge.source),
    to: items.get(edge.target),
  }));
  for (const link of links) link.from.outgoing.push(link);

  const layers = assignLayers([...items.values()]);
  addWaypoints(links, layers);
  const size = place(layers, gapAlong, gapAcross, mostAcross);

  const point = ([along, across]) =>
    downwards ? { x: across, y: along } : { x: along, y: across };
  const corner = (item) => point([item.start, item.centre - item.across / 2]);
  const { x: width, y: height } = point(size);
  return {
    width,
    height,
    boxes: new Map([...items].map(([name, item]) => [name, corner(item)])),
    paths: links.map((link) => ({ ...link.edge, points: pointsOf(link).map(point) })),
  };
}

function assignLayers(items) {
  for (const item of inDependencyOrder(items)) {
    for (const { to, isBackward } of item.outgoing) {
      if (!isBackward) to.layer = Math.max(to.layer, item.layer + 1);
    }
  }
  const layers = [];
  for (const item of items) (layers[item.layer] ??= []).push(item);
  return layers;
}

/** Marks the edges that close a cycle on the way. It keeps its own stack, since chains are long. */
function inDependencyOrder(items) {
  const [seen, finished] = [new Set(), new Set()];
  for (const root of items) {
    if (seen.has(root)) continue;
    seen.add(root);
    const stack = [[root, root.outgoing.values()]];
    while (stack.length) {
      const [item, remaining] = stack.at(-1);
      const link = remaining.next().value;
      if (!link) {
        finished.add(item);
        stack.pop();
      } else if (!seen.has(link.to)) {
        seen.add(link.to);
        stack.push([link.to, link.to.outgoing.values()]);
      } else {
        link.isBackward = !finished.has(link.to);
      }
    }
  }
  return [...finished].reverse();
}

function addWaypoints(links, layers) {
  let room = MOST_WAYPOINTS;
  for (const link of links.filter(({ from, to }) => from !== to)) {
    const [first, last] = link.isBackward ? [link.to, link.from] : [link.from, link.to];
    link.chain = [first];
    for (let layer = first.layer + 1; layer < last.layer && room > 0; layer += 1, room -= 1) {
      const waypoint = { along: null, across: WAYPOINT_ACROSS, leaders: [link.chain.at(-1)] };
      layers[layer].push(waypoint);
      link.chain.push(waypoint);
    }
    last.leaders.push(link.chain.at(-1));
    link.chain.push(last);
  }
}

/** Gives every item its `start` and `centre`, and returns the size of the whole. */
function place(layers, gapAlong, gapAcross, mostAcross) {
  let start = 0;
  for (const layer of layers) {
    for (const item of layer) item.wish = mean(item.leaders.map((leader) => leader.centre));
    layer.sort((a, b) => a.wish - b.wish);
    const rows = folded(layer, gapAcross, mostAcross);
    for (const row of rows) {
      const depth = Math.max(...row.map((item) => item.along ?? 0));
      for (const item of row) Object.assign(item, { start, along: item.along ?? depth });
      spread(row, gapAcross);
      start += depth + (row === rows.at(-1) ? gapAlong : gapAcross);
    }
  }
  const all = layers.flat();
  const least = all.reduce((low, item) => Math.min(low, item.centre - item.across / 2), Infinity);
  for (const item of all) item.centre -= least;
  const across = all.reduce((high, item) => Math.max(high, item.centre + item.across / 2), 0);
  return [Math.max(start - gapAlong, 0), across];
}

function folded(layer, gap, mostAcross) {
  const rows = [[]];
  let used = 0;
  for (const item of layer) {
    if (used > 0 && used + item.across > mostAcross) {
      rows.push([]);
      used = 0;
    }
    rows.at(-1).push(item);
    used += item.across + gap;
  }
  return rows;
}

/** Items that would overlap move as one block, which settles at the mean of their wishes. */
function spread(row, gap) {
  const blocks = [];
  for (const item of row) {
    const size = item.across + gap;
    let block = { items: [item], size, start: item.wish - size / 2 };
    while (blocks.length && blocks.at(-1).start + blocks.at(-1).size > block.start) {
      block = joined(blocks.pop(), block);
    }
    blocks.push(block);
  }
  for (const block of blocks) {
    let edge = block.start;
    for (const item of block.items) {
      item.centre = edge + (item.across + gap) / 2;
      edge += item.across + gap;
    }
  }
}

function joined(first, second) {
  const items = [...first.items, ...second.items];
  const pull = first.start * first.items.length + (second.start - first.size) * second.items.length;
  return { items, size: first.size + second.size, start: pull / items.length };
}

/** Where the edge leaves, where it enters and leaves each waypoint, and where it arrives. */
function pointsOf({ from, chain, isBackward }) {
  if (!chain) return [[from.start + from.along / 2, from.centre + from.across / 2]]; // to itself
  // A backward edge keeps to one side, or it would lie on the forward edge between the same nodes.
  const across = (item) => item.centre + (isBackward ? item.across * 0.4 : 0);
  const points = chain.flatMap((item) => [
    [item.start, across(item)],
    [item.start + item.along, across(item)],
  ]);
  const between = points.slice(1, -1);
  return isBackward ? between.reverse() : between;
}

function mean(values) {
  return values.length ? values.reduce((sum, value) => sum + value) / values.length : 0;
}
