// One run: its graph, its slider, and all that follows the slider.

import { controls } from "./controls.js";
import { h, set } from "./dom.js";
import { Graph } from "./graph.js";
import { aboutRun, aboutTask } from "./inspector.js";
import { address, ago, pill, runLink } from "./parts.js";
import { ENDED, RunRecord } from "./record.js";
import { EventList, Timeline } from "./strips.js";

const declared = (name) => name.split(/[[:]/)[0];

const SETTLE_MS = 90;
const PLAY_MS = 140;
const LONGEST_PLAY_STEPS = 150;

class RunView {
  /** The position in view, or null to stay with the latest. */
  at = null;
  task = null;

  constructor(record, values, signal) {
    Object.assign(this, { record, signal });
    this.graph = new Graph(record.definition, (name) => this.select(name === this.task ? null : name));
    this.strips = {
      Events: new EventList(record, (event) => { this.select(event.task); this.travel(event.position); }),
      Timeline: new Timeline(record, (name) => this.select(name)),
    };
    this.element = this.#build();
    const at = Number.parseInt(values.at);
    this.at = at >= 1 && at < record.head ? at : null;
    this.task = Object.hasOwn(record.definition.tasks, values.task) || (values.task && record.byTask.has(values.task)) ? values.task : null;
    addEventListener("keydown", (event) => this.#onKey(event), { signal });
    signal.addEventListener("abort", () => this.#stop());
  }

  get position() { return this.at ?? this.record.head; }

  #build() {
    const { record } = this;
    const { data, time } = record.events[0];
    this.status = h("span", { "data-role": "status" });
    this.buttons = h("div", { class: "buttons" });
    this.side = h("aside", { "aria-label": "Details" });
    this.readout = h("output");
    this.strip = h("div", { class: "strip" });
    this.playButton = h("button", { class: "round", "aria-label": "Play", onclick: () => this.#play() }, "▶");
    this.latest = h("button", { onclick: () => this.travel(record.head) }, "Latest");
    this.slider = h("input", {
      type: "range", min: 1, "aria-label": "Position",
      oninput: () => { this.#stop(); this.travel(this.slider.valueAsNumber); },
    });
    this.tabs = Object.keys(this.strips).map((name) => h("button", { onclick: () => this.open(name) }, name));
    return h("div", { class: "run" },
      h("div", { class: "bar heading" },
        h("h1", {}, h("a", { class: "plain", href: address({ workflow: data.workflow }) }, data.workflow)),
        h("span", { class: "mono muted", title: record.id }, record.id.slice(0, 8)), this.status,
        h("span", { class: "muted" }, ago(time), data.key && ` · key ${data.key}`,
          data.parent && [" · child of ", runLink(data.parent.run)],
          data.origin && [" · forked from ", runLink(data.origin.run)]),
        h("span", { class: "grow" }), this.buttons),
      this.graph.element, this.side,
      h("div", { class: "deck" },
        h("div", { class: "bar" }, this.playButton, this.slider, this.readout, this.latest,
          h("div", { class: "tabs" }, this.tabs)),
        this.strip));
  }

  open(name) {
    this.shown = this.strips[name];
    this.tabs.forEach((tab) => tab.setAttribute("aria-pressed", tab.textContent === name));
    set(this.strip, this.shown.element);
    this.shown.show(this.position);
  }

  travel(position) {
    this.at = position >= this.record.head ? null : Math.max(1, position);
    this.draw();
  }

  select(task) {
    this.task = task;
    this.graph.select(task && declared(task));
    this.#inspect();
  }

  draw() {
    const { record, position } = this;
    const status = record.statusAt(null, record.head);
    const event = record.events[position - 1];
    this.graph.paint((name) => record.statusAt(name, position));
    set(this.status, pill(record.statusAt(null, position)));
    if (this.steerable !== (this.steerable = status)) {
      set(this.buttons, controls(record, () => [this.position, this.task]));
    }
    Object.assign(this.slider, { max: record.head, value: position });
    this.slider.style.setProperty("--done", `${(100 * (position - 1)) / (record.head - 1 || 1)}%`);
    this.slider.setAttribute("aria-valuetext", `${position}: ${event.type} ${event.task ?? ""}`);
    set(this.readout, h("b", {}, position.toLocaleString()), ` of ${record.head.toLocaleString()}`);
    this.latest.disabled = this.at === null;
    this.latest.textContent = ENDED.has(status) ? "End" : "Live";
    this.shown.show(position);
    this.timer ??= setTimeout(() => { this.timer = null; this.#inspect(); }, SETTLE_MS);
  }

  /** Brings the side panel and the address up to date, with one request under way at a time. */
  async #inspect() {
    const { record, task, at, position, signal } = this;
    const wanted = `${task} ${position}`;
    if (this.inspecting || signal.aborted) return;
    const here = address({ run: record.id, at, task });
    if (here !== location.pathname + location.search) history.replaceState(null, "", here);
    if (this.inspected === wanted) return;
    const select = (name) => { if (name) this.graph.reveal(declared(name)); this.select(name); };
    this.inspecting = true;
    this.side.setAttribute("aria-busy", "true");
    const began = performance.now();
    try {
      const moment = at ?? (ENDED.has(this.steerable) ? position : null);
      set(this.side, await (task ? aboutTask(record, task, moment, signal, select) : aboutRun(record, moment, signal, select)));
      this.inspected = wanted;
    } catch (error) {
      set(this.side, h("p", { class: "complaint" }, error.message));
    }
    this.side.removeAttribute("aria-busy");
    // A large run costs the server more to explain, so it is asked less often.
    const rest = this.inspected === wanted ? Math.max(performance.now() - began, SETTLE_MS) : 2000;
    setTimeout(() => { this.inspecting = false; this.#inspect(); }, rest);
  }

  #play() {
    if (this.playing) return this.#stop();
    if (this.at === null) this.travel(1);
    const step = Math.ceil(this.record.head / LONGEST_PLAY_STEPS);
    this.playing = setInterval(() => (this.at === null ? this.#stop() : this.travel(this.at + step)), PLAY_MS);
    this.#label("Stop playing", "❚❚");
  }

  #stop() {
    this.playing = clearInterval(this.playing);
    this.#label("Play", "▶");
  }

  #label(label, mark) {
    set(this.playButton, mark).setAttribute("aria-label", label);
  }

  #onKey(event) {
    const typing = event.target.closest("input, textarea, select, dialog");
    if (typing || event.altKey || event.ctrlKey || event.metaKey) return;
    const step = event.shiftKey ? 10 : 1;
    const { position, record } = this;
    const target = { ArrowLeft: position - step, ArrowRight: position + step, Home: 1, End: record.head }[event.key];
    if (target !== undefined) {
      this.#stop();
      this.travel(target);
    } else if (event.key === " " && !event.target.closest("button, a")) this.#play();
    else if (event.key === "Escape") this.select(null);
    else return;
    event.preventDefault();
  }
}

export async function showRun(view, values, signal) {
  const record = await RunRecord.load(values.run, signal);
  const run = new RunView(record, values, signal);
  document.title = `${record.definition.name} ${record.id.slice(0, 8)} · wakeline`;
  set(view, run.element);
  run.open("Events");
  run.draw();
  run.graph.fit();
  if (run.task) run.graph.reveal(declared(run.task));
  run.select(run.task);
  record.follow(signal, () => run.draw());
}
