// A run's graph, which can be panned, zoomed and searched.

import { h, set, svg } from "./dom.js";
import { layOut, NODE } from "./layout.js";
import { count, MARKS } from "./parts.js";

const LONGEST_LABEL = 16;
const MANY_EDGES = 400;
const FAR = 0.4;
const MARGIN = 28;

function shorten(name) {
  const letters = [...name];
  return letters.length <= LONGEST_LABEL ? name : `…${letters.slice(1 - LONGEST_LABEL).join("")}`;
}

function kindOf(task) {
  const join = task.join === "any" ? "any" : task.join && `quorum ${task.join.quorum}`;
  return [task.for_each && "each", task.wait_for && "signal", task.sleep && "sleep", task.workflow && "child", join, task.when && "rule"].filter(Boolean)[0];
}

function write({ label, node, status, kind }) {
  if (!label || !status) return;
  set(label,
    svg("circle", { cx: 20, cy: 22, r: 10 }),
    svg("text", { class: "mark", x: 20, y: 26.5 }, MARKS[status]),
    svg("text", { class: "name", x: 38, y: 19 }, shorten(node.name)),
    svg("text", { class: "state", x: 38, y: 34 }, kind ? `${status} · ${kind}` : status));
}

export class Graph {
  #shapes = new Map();
  #view = { x: 0, y: 0, scale: 1 };
  #moved = false;

  constructor(definition, onSelect = () => {}) {
    const tasks = new Map(Object.entries(definition.tasks));
    this.layout = layOut(tasks);
    const { nodes, edges } = this.layout;
    const paths = (conditional) =>
      edges.filter((edge) => edge.conditional === conditional).map((edge) => edge.path).join("");
    const many = edges.length > MANY_EDGES;
    this.focusEdges = svg("path", { class: "edges focus" });
    // Thousands of edges are a haze that hides the tasks. Then only the chosen task's are drawn.
    this.scene = svg("g", {},
      !many && [
        svg("path", { class: "edges", d: paths(false) }),
        svg("path", { class: "edges conditional", d: paths(true) }),
      ],
      [...nodes.values()].map((node) => this.#draw(node, tasks.get(node.name), onSelect)),
      this.focusEdges);
    this.canvas = svg("svg", { role: "group", "aria-label": "The graph of tasks" }, this.scene);
    this.found = h("span", { class: "muted", role: "status" });
    const search = h("input", {
      type: "search", placeholder: "Find a task", "aria-label": "Find a task",
      oninput: () => this.#search(search.value),
      onkeydown: (event) => event.key === "Enter" && this.#next(onSelect),
    });
    const tool = (label, title, onclick) => h("button", { title, "aria-label": title, onclick }, label);
    this.element = h("div", { class: "graph" }, this.canvas,
      h("div", { class: "tools" }, search, this.found, h("span", { class: "grow" }),
        tool("−", "Zoom out", () => this.#zoom(1 / 1.4)), tool("+", "Zoom in", () => this.#zoom(1.4)),
        tool("Fit", "Fit the graph", () => this.fit())),
      many && h("small", { class: "hint" }, "Choose a task to see its edges."));
    this.#listen();
  }

  #draw(node, task, onSelect) {
    const group = svg("g",
      {
        transform: `translate(${node.x - NODE.width / 2} ${node.y - NODE.height / 2})`,
        tabindex: 0, role: "button", "data-task": node.name,
        onclick: () => this.dragged || onSelect(node.name),
        onkeydown: (event) => event.key === "Enter" && onSelect(node.name),
        onkeyup: (event) => event.key === "Tab" && this.reveal(node.name),
      },
      svg("title", {}, node.name, task.description && `\n${task.description}`),
      svg("rect", { width: NODE.width, height: NODE.height }));
    this.#shapes.set(node.name, { node, group, kind: kindOf(task), status: null, label: null });
    return group;
  }

  /** Gives text only to the tasks that are in sight and near enough to be read. */
  #label() {
    const { x, y, scale } = this.#view;
    const { width, height } = this.canvas.getBoundingClientRect();
    const near = (at, size) => at > -NODE.width * scale && at < size + NODE.width * scale;
    for (const shape of this.#shapes.values()) {
      const wanted = scale >= FAR && near(x + shape.node.x * scale, width) && near(y + shape.node.y * scale, height);
      if (wanted === Boolean(shape.label)) continue;
      shape.label?.remove();
      shape.label = wanted ? shape.group.appendChild(svg("g")) : null;
      write(shape);
    }
  }

  /** Colours and labels each task, touching only those that have changed. */
  paint(statusOf) {
    for (const [name, shape] of this.#shapes) {
      const status = statusOf(name);
      if (status === shape.status) continue;
      shape.group.classList.remove(shape.status);
      shape.group.classList.add("node", (shape.status = status));
      shape.group.setAttribute("aria-label", `${name}: ${status}`);
      write(shape);
    }
  }

  select(name) {
    this.scene.querySelector(".chosen")?.classList.remove("chosen");
    this.#shapes.get(name)?.group.classList.add("chosen");
    const near = this.layout.edges.filter((edge) => edge.from.name === name || edge.to.name === name);
    this.focusEdges.setAttribute("d", near.slice(0, MANY_EDGES).map((edge) => edge.path).join(""));
  }

  /** Brings a task into sight, at a size at which it can be read. */
  reveal(name) {
    const node = this.layout.nodes.get(name);
    const { width, height } = this.canvas.getBoundingClientRect();
    const { x, y, scale } = this.#view;
    const [left, top] = [x + node.x * scale, y + node.y * scale];
    if (scale > 0.5 && left > 0 && left < width && top > 0 && top < height) return;
    const near = Math.max(scale, 0.9);
    this.#show(width / 2 - node.x * near, height / 2 - node.y * near, near);
  }

  fit() {
    const { left, right, top, bottom } = this.layout.box;
    const { width, height } = this.canvas.getBoundingClientRect();
    const room = Math.min((width - 2 * MARGIN) / (right - left), (height - 2 * MARGIN) / (bottom - top));
    const scale = Math.max(Math.min(room, 1.1), 0.002);
    this.#show((width - (left + right) * scale) / 2, (height - (top + bottom) * scale) / 2, scale);
    this.#moved = false;
  }

  #show(x, y, scale) {
    this.#view = { x, y, scale };
    this.#moved = true;
    this.scene.setAttribute("transform", `translate(${x} ${y}) scale(${scale})`);
    this.canvas.classList.toggle("far", scale < FAR);
    this.#label();
  }

  #zoom(factor, pointer) {
    const frame = this.canvas.getBoundingClientRect();
    const atX = pointer ? pointer.clientX - frame.left : frame.width / 2;
    const atY = pointer ? pointer.clientY - frame.top : frame.height / 2;
    const { x, y, scale } = this.#view;
    const by = Math.min(Math.max(scale * factor, 0.002), 2.5) / scale;
    this.#show(atX - (atX - x) * by, atY - (atY - y) * by, scale * by);
  }

  #listen() {
    new ResizeObserver(() => this.#moved || this.fit()).observe(this.element);
    this.canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.#zoom(Math.exp(-event.deltaY / 400), event);
    }, { passive: false });
    let grip = null;
    this.canvas.addEventListener("pointerdown", (event) => {
      grip = { x: event.clientX - this.#view.x, y: event.clientY - this.#view.y };
      this.dragged = false;
    });
    this.canvas.addEventListener("pointermove", (event) => {
      if (!grip || !event.buttons) return void (grip = null);
      const [x, y] = [event.clientX - grip.x, event.clientY - grip.y];
      this.dragged ||= Math.hypot(x - this.#view.x, y - this.#view.y) > 4;
      if (this.dragged) this.#show(x, y, this.#view.scale);
    });
  }

  #search(text) {
    const wanted = text.trim().toLowerCase();
    this.matches = [];
    for (const [name, { group }] of this.#shapes) {
      const matches = name.toLowerCase().includes(wanted);
      group.classList.toggle("dimmed", !matches);
      if (matches && wanted) this.matches.push(name);
    }
    set(this.found, wanted && `${count(this.matches.length, "task")}${this.matches.length ? " · Enter goes there" : ""}`);
  }

  #next(onSelect) {
    if (!this.matches?.length) return;
    this.matches.push(this.matches.shift());
    this.reveal(this.matches.at(-1));
    onSelect(this.matches.at(-1));
  }
}
