// Lays a graph out in layers, from the top down.

export const NODE = { width: 156, height: 44 };
const GAP = { x: 28, y: 34, wrapped: 10 };
const BEND_WIDTH = 16;
// Past this many, long edges are drawn straight through rather than led around the tasks.
const MOST_BENDS = 1500;

function layered(tasks) {
  const nodes = new Map([...tasks.keys()].map((name) => [name, { name, above: [], below: [], layer: 0 }]));
  const edges = [];
  for (const [name, task] of tasks) {
    for (const need of task.needs ?? []) {
      nodes.get(need).below.push(nodes.get(name));
      edges.push({ from: nodes.get(need), to: nodes.get(name), conditional: "when" in task, bends: [] });
    }
    nodes.get(name).unmet = task.needs?.length ?? 0;
  }
  const order = [...nodes.values()].filter((node) => !node.unmet);
  for (const node of order) {
    for (const below of node.below) {
      below.layer = Math.max(below.layer, node.layer + 1);
      if (--below.unmet === 0) order.push(below);
    }
    node.below = [];
  }
  return { nodes, edges, order };
}

const mean = (nodes, fallback) =>
  nodes.length ? nodes.reduce((sum, node) => sum + node.x, 0) / nodes.length : fallback;
const widthOf = (node) => (node.name === undefined ? BEND_WIDTH : NODE.width);

/** Puts each node as near to its wish as the room beside it allows. */
function place(layer, wish) {
  for (const node of layer) node.wish = wish(node);
  layer.sort((one, other) => one.wish - other.wish);
  let edge = -Infinity;
  for (const node of layer) {
    node.x = Math.max(node.wish, edge + widthOf(node) / 2);
    edge = node.x + widthOf(node) / 2 + GAP.x;
  }
  const drift = layer.reduce((sum, node) => sum + node.x - node.wish, 0) / layer.length;
  for (const node of layer) node.x -= drift;
}

function pathOf({ from, to, bends }) {
  const half = NODE.height / 2;
  let [x, y] = [from.x, from.y + half];
  let path = `M${x} ${y}`;
  for (const stop of [...bends, to]) {
    const top = stop.y - half;
    const middle = (y + top) / 2;
    path += `C${x} ${middle} ${stop.x} ${middle} ${stop.x} ${top}`;
    [x, y] = [stop.x, stop.y + half];
    if (stop !== to) path += `V${y}`;
  }
  return path;
}

/** Returns the centre of each task, the path of each edge, and the box round them all. */
export function layOut(tasks) {
  const { nodes, edges, order } = layered(tasks);
  const layers = [];
  for (const node of order) (layers[node.layer] ??= []).push(node);
  const columns = Math.max(8, Math.ceil(Math.sqrt(nodes.size) * 0.75));
  const bends = edges.reduce((sum, edge) => sum + edge.to.layer - edge.from.layer - 1, 0);
  const leadsAround = bends <= MOST_BENDS && layers.every((layer) => layer.length <= columns);
  for (const edge of edges) {
    for (let at = edge.from.layer + 1; leadsAround && at < edge.to.layer; at++) {
      edge.bends.push({ above: [], below: [] });
      layers[at].push(edge.bends.at(-1));
    }
    [...edge.bends, edge.to].reduce((above, below) => {
      above.below.push(below);
      below.above.push(above);
      return below;
    }, edge.from);
  }
  for (const layer of layers) place(layer, (node) => mean(node.above, 0));
  for (let sweep = 0; sweep < 4; sweep++) {
    for (const layer of layers) place(layer, (node) => mean([...node.above, ...node.below], node.x));
  }
  for (const layer of layers) {
    const [only] = layer.length === 1 && layer[0].above.length === 1 ? layer : [];
    if (only?.above[0].below.length === 1) only.x = only.above[0].x; // A chain stands straight.
  }
  let y = 0;
  for (const layer of layers) {
    const rows = leadsAround ? 1 : Math.ceil(layer.length / columns);
    const across = Math.ceil(layer.length / rows);
    layer.forEach((node, index) => {
      if (!leadsAround) node.x = (Math.floor(index / rows) - (across - 1) / 2) * (NODE.width + GAP.wrapped);
      node.x = Math.round(node.x);
      node.y = y + (index % rows) * (NODE.height + GAP.wrapped);
    });
    y += rows * (NODE.height + GAP.wrapped) - GAP.wrapped + GAP.y * (leadsAround ? 1 : 2.5);
  }
  const box = { left: Infinity, right: -Infinity, top: -NODE.height / 2, bottom: 0 };
  for (const node of layers.flat()) {
    box.left = Math.min(box.left, node.x - widthOf(node) / 2);
    box.right = Math.max(box.right, node.x + widthOf(node) / 2);
    box.bottom = Math.max(box.bottom, node.y + NODE.height / 2);
  }
  for (const edge of edges) edge.path = pathOf(edge);
  return { nodes, edges, box };
}
