// Lays a graph out in layers, from the top down.
//
// An edge that skips layers is routed around their tasks: it gets a waypoint in each, which is
// placed like a narrow node. In a large graph edges go straight, and wide layers wrap into rows.

export const NODE_WIDTH = 156;
export const NODE_HEIGHT = 44;

const WAYPOINT_WIDTH = 16;
const NODE_GAP = 28;
const LAYER_GAP = 34;
const WRAPPED_NODE_GAP = 10;
const WRAPPED_LAYER_GAP = 2.5 * LAYER_GAP;
const MAX_WAYPOINTS = 1500;
const MIN_COLUMNS = 8;
const BALANCING_PASSES = 4;

/** Returns `nodes` by name with their centres, `edges` with their SVG paths, and the `bounds`. */
export function layOut(tasks) {
  const { nodes, edges } = buildGraph(tasks);
  const layers = assignLayers(nodes, edges);
  const maxColumns = Math.max(MIN_COLUMNS, Math.ceil(Math.sqrt(nodes.size) * 0.75));
  const fitsUnwrapped = layers.every((layer) => layer.length <= maxColumns);
  const routesEdges = fitsUnwrapped && countWaypoints(edges) <= MAX_WAYPOINTS;

  for (const edge of edges) {
    if (routesEdges) addWaypoints(edge, layers);
    linkNeighbours(edge);
  }
  arrangeHorizontally(layers);
  if (routesEdges) {
    stackLayers(layers);
  } else {
    wrapLayers(layers, maxColumns);
  }
  for (const edge of edges) edge.path = pathOf(edge);
  return { nodes, edges, bounds: boundsOf(layers.flat()) };
}

function buildGraph(tasks) {
  const nodes = new Map();
  for (const name of tasks.keys()) {
    nodes.set(name, { name, width: NODE_WIDTH, layer: 0, above: [], below: [] });
  }
  const edges = [];
  for (const [name, task] of tasks) {
    for (const need of task.needs ?? []) {
      const from = nodes.get(need);
      const to = nodes.get(name);
      edges.push({ from, to, isConditional: "when" in task, waypoints: [] });
    }
  }
  return { nodes, edges };
}

/** Puts each node one layer below the lowest that it needs, and returns each layer's nodes. */
function assignLayers(nodes, edges) {
  const dependants = new Map();
  const unmetNeeds = new Map();
  for (const node of nodes.values()) {
    dependants.set(node, []);
    unmetNeeds.set(node, 0);
  }
  for (const { from, to } of edges) {
    dependants.get(from).push(to);
    unmetNeeds.set(to, unmetNeeds.get(to) + 1);
  }

  // This is a topological sort. The queue grows while the loop runs.
  const queue = [...nodes.values()].filter((node) => unmetNeeds.get(node) === 0);
  const layers = [];
  for (const node of queue) {
    layers[node.layer] ??= [];
    layers[node.layer].push(node);
    for (const dependant of dependants.get(node)) {
      dependant.layer = Math.max(dependant.layer, node.layer + 1);
      unmetNeeds.set(dependant, unmetNeeds.get(dependant) - 1);
      if (unmetNeeds.get(dependant) === 0) queue.push(dependant);
    }
  }
  return layers;
}

function countWaypoints(edges) {
  return sum(edges.map(({ from, to }) => to.layer - from.layer - 1));
}

function addWaypoints(edge, layers) {
  for (let index = edge.from.layer + 1; index < edge.to.layer; index++) {
    const waypoint = { width: WAYPOINT_WIDTH, above: [], below: [] };
    edge.waypoints.push(waypoint);
    layers[index].push(waypoint);
  }
}

/** Records which nodes and waypoints are next to each other along an edge. */
function linkNeighbours(edge) {
  let upper = edge.from;
  for (const lower of [...edge.waypoints, edge.to]) {
    upper.below.push(lower);
    lower.above.push(upper);
    upper = lower;
  }
}

/** Orders each layer and sets each node's x, so that nodes are close to their neighbours. */
function arrangeHorizontally(layers) {
  for (const layer of layers) placeLayer(layer, (node) => meanX(node.above) ?? 0);
  for (let pass = 0; pass < BALANCING_PASSES; pass++) {
    for (const layer of layers) {
      placeLayer(layer, (node) => meanX([...node.above, ...node.below]) ?? node.x);
    }
  }
  straightenChains(layers);
}

/** Puts each node of a layer as close to `targetOf(node)` as it can be without overlapping. */
function placeLayer(layer, targetOf) {
  for (const node of layer) node.targetX = targetOf(node);
  layer.sort((a, b) => a.targetX - b.targetX);
  let freeFrom = -Infinity;
  for (const node of layer) {
    node.x = Math.max(node.targetX, freeFrom + node.width / 2);
    freeFrom = node.x + node.width / 2 + NODE_GAP;
  }
  // Overlaps only pushed nodes to the right, so shift the layer back by the mean push.
  const meanPush = sum(layer.map((node) => node.x - node.targetX)) / layer.length;
  for (const node of layer) node.x -= meanPush;
}

/** Puts a node that is alone in its layer right below its only parent, if it is the only child. */
function straightenChains(layers) {
  for (const layer of layers) {
    const [node] = layer;
    if (layer.length !== 1 || node.above.length !== 1) continue;
    const [parent] = node.above;
    if (parent.below.length === 1) node.x = parent.x;
  }
}

/** Gives each layer one row. */
function stackLayers(layers) {
  layers.forEach((layer, index) => {
    for (const node of layer) {
      node.x = Math.round(node.x);
      node.y = index * (NODE_HEIGHT + LAYER_GAP);
    }
  });
}

/** Gives each layer a centred grid. It is filled column by column, to keep neighbours close. */
function wrapLayers(layers, maxColumns) {
  const columnWidth = NODE_WIDTH + WRAPPED_NODE_GAP;
  const rowHeight = NODE_HEIGHT + WRAPPED_NODE_GAP;
  let top = 0;
  for (const layer of layers) {
    const rows = Math.ceil(layer.length / maxColumns);
    const columns = Math.ceil(layer.length / rows);
    layer.forEach((node, index) => {
      const column = Math.floor(index / rows);
      node.x = Math.round((column - (columns - 1) / 2) * columnWidth);
      node.y = top + (index % rows) * rowHeight;
    });
    top += rows * rowHeight - WRAPPED_NODE_GAP + WRAPPED_LAYER_GAP;
  }
}

/** Returns an SVG path that curves between layers, and goes straight down through waypoints. */
function pathOf({ from, to, waypoints }) {
  let x = from.x;
  let y = from.y + NODE_HEIGHT / 2;
  let path = `M${x} ${y}`;
  for (const next of [...waypoints, to]) {
    const top = next.y - NODE_HEIGHT / 2;
    const middle = (y + top) / 2;
    path += `C${x} ${middle} ${next.x} ${middle} ${next.x} ${top}`;
    x = next.x;
    y = next.y + NODE_HEIGHT / 2;
    if (next !== to) path += `V${y}`;
  }
  return path;
}

function boundsOf(nodes) {
  const bounds = { left: Infinity, right: -Infinity, top: -NODE_HEIGHT / 2, bottom: 0 };
  for (const node of nodes) {
    bounds.left = Math.min(bounds.left, node.x - node.width / 2);
    bounds.right = Math.max(bounds.right, node.x + node.width / 2);
    bounds.bottom = Math.max(bounds.bottom, node.y + NODE_HEIGHT / 2);
  }
  return bounds;
}

/** Returns the mean x of some nodes, or null if there are none. */
function meanX(nodes) {
  return nodes.length ? sum(nodes.map((node) => node.x)) / nodes.length : null;
}

function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0);
}
