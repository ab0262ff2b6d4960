// Draws a run's graph of tasks, which can be panned, zoomed and searched.

import { spacer, STATUS_ICONS } from "./components.js";
import { h, setChildren, svg } from "./dom.js";
import { pluralise } from "./format.js";
import { layOut, NODE_HEIGHT, NODE_WIDTH } from "./layout.js";
import { Viewport } from "./viewport.js";

const MAX_LABEL_LENGTH = 16;
// More edges than this would hide the tasks, so then only those of the selected task are drawn.
const MAX_EDGES = 400;
const ZOOM_STEP = 1.4;
const MIN_LABEL_SCALE = 0.4;
const MIN_READABLE_SCALE = 0.5;
const REVEAL_SCALE = 0.9;

export class Graph {
  #onSelect;
  #layout = null;
  #viewport;
  #scene = svg("g");
  #canvas = svg("svg", { role: "group", "aria-label": "The graph of tasks" }, this.#scene);
  /** The `TaskShape` of each task, by name. */
  #shapes = new Map();
  #selectedEdges = svg("path", { class: "edges highlighted" });
  #hint = h("small", { class: "hint" });
  #searchStatus = h("span", { class: "muted", role: "status" });
  #query = "";
  /** The names that match the search. Enter goes to the first. */
  #matches = [];

  constructor(onSelect) {
    this.#onSelect = onSelect;
    this.#viewport = new Viewport(this.#canvas, this.#scene, () => this.#updateLabels());
    this.element = h("div", { class: "graph" }, this.#canvas, this.#renderTools(), this.#hint);
    const resizeObserver = new ResizeObserver(() => {
      if (this.#layout && !this.#viewport.hasMoved) this.fit();
    });
    resizeObserver.observe(this.element);
  }

  /** Draws a map of tasks by name. The view stays where it is if the user has moved it. */
  draw(tasks, hint) {
    this.#layout = layOut(tasks);
    this.#shapes.clear();
    for (const [name, node] of this.#layout.nodes) {
      this.#shapes.set(name, new TaskShape(node, tasks.get(name), this.#listenersFor(name)));
    }

    const hasTooManyEdges = this.#layout.edges.length > MAX_EDGES;
    const edges = hasTooManyEdges ? null : renderEdges(this.#layout.edges);
    const shapes = [...this.#shapes.values()].map((shape) => shape.element);
    setChildren(this.#scene, edges, shapes, this.#selectedEdges);
    setChildren(this.#hint, hasTooManyEdges ? "Choose a task to see its edges." : hint);
    if (this.#query) this.#search(this.#query);
    if (this.#viewport.hasMoved) {
      this.#updateLabels();
    } else {
      this.fit();
    }
  }

  has(name) {
    return this.#shapes.has(name);
  }

  /** Colours and labels each task by the status that `statusOf(name)` returns. */
  setStatuses(statusOf) {
    for (const [name, shape] of this.#shapes) shape.setStatus(statusOf(name));
  }

  /** Highlights a task and its edges. Null clears the selection. */
  select(name) {
    this.#canvas.querySelector(".selected")?.classList.remove("selected");
    this.#shapes.get(name)?.element.classList.add("selected");
    const edges = this.#layout.edges.filter(
      ({ from, to }) => from.name === name || to.name === name,
    );
    this.#selectedEdges.setAttribute("d", joinPaths(edges.slice(0, MAX_EDGES)));
  }

  /** Moves and zooms the view so that a task can be read, unless it already can. */
  reveal(name) {
    const node = this.#layout.nodes.get(name);
    if (!node) return; // A migration has added the task since, or removed it.
    const { scale } = this.#viewport;
    const isVisible = this.#viewport.visibilityTest();
    if (scale > MIN_READABLE_SCALE && isVisible(node)) return;
    this.#viewport.centreOn(node, Math.max(scale, REVEAL_SCALE));
  }

  fit() {
    this.#viewport.fit(this.#layout.bounds);
  }

  #listenersFor(name) {
    return {
      onclick: () => {
        if (!this.#viewport.wasDragged) this.#onSelect(name);
      },
      onkeydown: (event) => {
        if (event.key === "Enter") this.#onSelect(name);
      },
      onkeyup: (event) => {
        if (event.key === "Tab") this.reveal(name);
      },
    };
  }

  #renderTools() {
    const searchBox = h("input", {
      type: "search",
      placeholder: "Find a task",
      "aria-label": "Find a task",
      oninput: () => this.#search(searchBox.value),
      onkeydown: (event) => {
        if (event.key === "Enter") this.#goToNextMatch();
      },
    });
    const buttons = [
      toolButton("−", "Zoom out", () => this.#viewport.zoom(1 / ZOOM_STEP)),
      toolButton("+", "Zoom in", () => this.#viewport.zoom(ZOOM_STEP)),
      toolButton("Fit", "Fit the graph", () => this.fit()),
    ];
    return h("div", { class: "tools" }, searchBox, this.#searchStatus, spacer(), buttons);
  }

  /** Labels only the tasks that are visible and large enough, because SVG text is slow to draw. */
  #updateLabels() {
    const isZoomedOut = this.#viewport.scale < MIN_LABEL_SCALE;
    this.#canvas.classList.toggle("zoomed-out", isZoomedOut);
    const isVisible = this.#viewport.visibilityTest(NODE_WIDTH);
    for (const shape of this.#shapes.values()) {
      shape.setLabelled(!isZoomedOut && isVisible(shape.node));
    }
  }

  #search(text) {
    const query = text.trim().toLowerCase();
    this.#query = query;
    this.#matches = [];
    for (const [name, shape] of this.#shapes) {
      const isMatch = name.toLowerCase().includes(query);
      shape.element.classList.toggle("dimmed", !isMatch);
      if (query && isMatch) this.#matches.push(name);
    }
    let status = query ? pluralise(this.#matches.length, "task") : "";
    if (this.#matches.length) status += " · Enter goes there";
    setChildren(this.#searchStatus, status);
  }

  #goToNextMatch() {
    if (!this.#matches.length) return;
    const name = this.#matches.shift();
    this.#matches.push(name);
    this.reveal(name);
    this.#onSelect(name);
  }
}

/** The box of one task. It touches the DOM only when its status or its label changes. */
class TaskShape {
  #kind;
  #status = null;
  #label = null;

  constructor(node, task, listeners) {
    this.node = node;
    this.#kind = kindOf(task);
    const attributes = {
      transform: `translate(${node.x - NODE_WIDTH / 2} ${node.y - NODE_HEIGHT / 2})`,
      tabindex: 0,
      role: "button",
      "data-task": node.name,
      ...listeners,
    };
    const tooltip = svg("title", {}, node.name, task.description && `\n${task.description}`);
    const box = svg("rect", { width: NODE_WIDTH, height: NODE_HEIGHT });
    this.element = svg("g", attributes, tooltip, box);
  }

  setStatus(status) {
    if (status === this.#status) return;
    this.element.classList.remove(this.#status);
    this.element.classList.add("node", status);
    this.element.setAttribute("aria-label", `${this.node.name}: ${status}`);
    this.#status = status;
    this.#renderLabel();
  }

  setLabelled(isLabelled) {
    if (isLabelled && !this.#label) {
      this.#label = svg("g");
      this.element.append(this.#label);
      this.#renderLabel();
    } else if (!isLabelled && this.#label) {
      this.#label.remove();
      this.#label = null;
    }
  }

  #renderLabel() {
    const status = this.#status;
    if (!this.#label || !status) return;
    const subtitle = this.#kind ? `${status} · ${this.#kind}` : status;
    setChildren(
      this.#label,
      svg("circle", { cx: 20, cy: 22, r: 10 }),
      svg("text", { class: "icon", x: 20, y: 26.5 }, STATUS_ICONS[status]),
      svg("text", { class: "name", x: 38, y: 19 }, truncateStart(this.node.name)),
      svg("text", { class: "state", x: 38, y: 34 }, subtitle),
    );
  }
}

/** Returns the word that a label shows for a special kind of task, or null for a plain task. */
function kindOf(task) {
  if (task.step) return task.step === "call" ? "step" : task.step;
  if (task.for_each) return "each";
  if (task.durable) return "durable";
  if (task.wait_for) return task.wait_for.event ? "event" : "signal";
  if (task.sleep || task.sleep_until) return "sleep";
  if (task.workflow) return "child";
  if (task.join === "any") return "any";
  if (task.join) return `quorum ${task.join.quorum}`;
  if (task.when) return "rule";
  return null;
}

/** Keeps the end of a long name, because generated names usually share their start. */
function truncateStart(name) {
  const characters = [...name];
  if (characters.length <= MAX_LABEL_LENGTH) return name;
  return `…${characters.slice(1 - MAX_LABEL_LENGTH).join("")}`;
}

function renderEdges(edges) {
  const plain = edges.filter((edge) => !edge.isConditional);
  const conditional = edges.filter((edge) => edge.isConditional);
  return [
    svg("path", { class: "edges", d: joinPaths(plain) }),
    svg("path", { class: "edges conditional", d: joinPaths(conditional) }),
  ];
}

function joinPaths(edges) {
  return edges.map((edge) => edge.path).join("");
}

function toolButton(label, title, onclick) {
  return h("button", { title, "aria-label": title, onclick }, label);
}
