// The view of one run: its graph, its side panel, and the slider that moves both through time.

import { get, RETRY_MS } from "./api.js";
import {
  errorParagraph,
  PositionSlider,
  runLink,
  spacer,
  statusBadge,
  tagLinks,
  timeAgo,
  toolbar,
} from "./components.js";
import { renderControls } from "./controls.js";
import { h, setChildren } from "./dom.js";
import { EventList } from "./event-list.js";
import { shortId } from "./format.js";
import { loadRunDetails, loadTaskDetails } from "./inspector.js";
import { pageUrl, runsUrl } from "./navigation.js";
import { RunGraph } from "./run-graph.js";
import { RunHistory } from "./run-history.js";
import { Timeline } from "./timeline.js";

const DETAILS_DELAY_MS = 90;
const PLAYBACK_STEP_MS = 140;
const MAX_PLAYBACK_STEPS = 150;
const SHIFT_KEY_STEP = 10;

export async function showRun(container, params, signal) {
  const run = await RunHistory.load(params.run, signal);
  document.title = `${run.definition.name} ${shortId(run.id)} · wakeline`;
  new RunView(run, params, signal).mount(container);
}

class RunView {
  #run;
  #signal;
  /** The position that the user has moved to, or null to follow the latest. */
  #pinnedPosition = null;
  #selectedTask = null;

  #graph;
  /** The definition at the position that was last shown. */
  #definition;
  /** The `EventList` and the `Timeline`, by the label of their tab. */
  #tabs;
  #activeTab;
  #tabButtons;
  #tabPanel = h("div", { class: "tab-panel" });
  #status = h("span", { "data-role": "status" });
  #sequel = h("span", { class: "muted" });
  #controls = h("div", { class: "buttons" });
  #sidePanel = h("aside", { "aria-label": "Details" });
  #slider = new PositionSlider((position) => this.#stopAndSeek(position));
  #playButton = h("button", { class: "round", onclick: () => this.#togglePlayback() });
  #latestButton = h("button", { onclick: () => this.#seek(this.#run.head) });

  #playbackTimer = null;
  /** The status of the run that the controls were rendered for. */
  #controlsStatus = null;
  /** The task and the position that the side panel shows. */
  #detailsKey = null;
  #isDetailsUpdateScheduled = false;
  #isDetailsThrottled = false;

  constructor(run, params, signal) {
    this.#run = run;
    this.#signal = signal;
    const position = Number.parseInt(params.at);
    if (position >= 1 && position < run.head) this.#pinnedPosition = position;
    if (hasTask(run, params.task)) this.#selectedTask = params.task;

    this.#definition = run.definitionAt(this.#position);
    this.#graph = new RunGraph(run, (task) => this.#toggleSelection(task));
    this.#tabs = {
      Events: new EventList(run, (event) => this.#goToEvent(event)),
      Timeline: new Timeline(run, (task) => this.#select(task)),
    };
    this.#tabButtons = Object.keys(this.#tabs).map((label) =>
      h("button", { onclick: () => this.#openTab(label) }, label),
    );
    this.#labelPlayButton("▶", "Play");
  }

  /** Puts the view in the document, and keeps it up to date until the signal is aborted. */
  mount(container) {
    const signal = this.#signal;
    // The graph and the event list measure themselves, so they must be in the document first.
    setChildren(container, this.#renderLayout());
    this.#openTab("Events");
    this.#update();
    this.#revealAndSelect(this.#selectedTask);

    addEventListener("keydown", (event) => this.#onKeyDown(event), { signal });
    signal.addEventListener("abort", () => this.#stopPlayback());
    this.#run.follow(signal, () => this.#update());
  }

  get #position() {
    return this.#pinnedPosition ?? this.#run.head;
  }

  /** Drops the selection if the position has crossed a migration to a graph without that task. */
  #followMigration() {
    const definition = this.#run.definitionAt(this.#position);
    if (definition === this.#definition) return;
    this.#definition = definition;
    const task = this.#selectedTask;
    const isStillThere = task && Object.hasOwn(definition.tasks, this.#run.declaredName(task));
    this.#select(isStillThere ? task : null);
  }

  #renderLayout() {
    const playbackToolbar = toolbar(
      this.#playButton,
      this.#slider.input,
      this.#slider.label,
      this.#latestButton,
      h("div", { class: "tabs" }, this.#tabButtons),
    );
    const playback = h("div", { class: "playback" }, playbackToolbar, this.#tabPanel);
    const heading = renderHeading(this.#run, this.#status, this.#sequel, this.#controls);
    return h("div", { class: "run" }, heading, this.#graph.element, this.#sidePanel, playback);
  }

  #openTab(label) {
    this.#activeTab = this.#tabs[label];
    for (const button of this.#tabButtons) {
      button.setAttribute("aria-pressed", button.textContent === label);
    }
    setChildren(this.#tabPanel, this.#activeTab.element);
    this.#activeTab.update(this.#position);
  }

  #seek(position) {
    this.#pinnedPosition = position < this.#run.head ? Math.max(1, position) : null;
    this.#update();
  }

  #stopAndSeek(position) {
    this.#stopPlayback();
    this.#seek(position);
  }

  #goToEvent(event) {
    this.#select(event.task);
    this.#seek(event.position);
  }

  /** Selects a task, or the run as a whole if `task` is null. */
  #select(task) {
    this.#selectedTask = task;
    this.#graph.select(task);
    this.#updateDetails();
  }

  #toggleSelection(task) {
    this.#select(task === this.#selectedTask ? null : task);
  }

  #revealAndSelect(task) {
    if (task) this.#graph.reveal(task);
    this.#select(task);
  }

  /** Brings everything up to date with the position and with the run's events. */
  #update() {
    const run = this.#run;
    const position = this.#position;
    const event = run.events[position - 1];
    this.#graph.update(position);
    this.#followMigration();
    setChildren(this.#status, statusBadge(run.statusAt(null, position)));
    this.#updateControls();
    this.#slider.update(position, run.head);
    const spokenPosition = `${position}: ${event.type} ${event.task ?? ""}`;
    this.#slider.input.setAttribute("aria-valuetext", spokenPosition);
    this.#latestButton.disabled = this.#pinnedPosition === null;
    this.#latestButton.textContent = run.hasEnded ? "End" : "Live";
    this.#activeTab.update(position);
    this.#scheduleDetailsUpdate();
  }

  #updateControls() {
    if (this.#controlsStatus === this.#run.status) return;
    this.#controlsStatus = this.#run.status;
    const getSelection = () => ({ position: this.#position, task: this.#selectedTask });
    setChildren(this.#controls, renderControls(this.#run, getSelection));
    if (this.#run.hasEnded) this.#showSequel();
  }

  /** Links to the run that has carried on from this one, if there is one. */
  async #showSequel() {
    const { restart } = this.#run.eventsByTask.get(null).at(-1).data;
    if (this.#run.status === "completed") {
      setChildren(this.#sequel, restart && ["restarted as ", runLink(restart.run)]);
      return;
    }
    const state = await get(`runs/${this.#run.id}`, {}, this.#signal).catch(() => ({}));
    setChildren(this.#sequel, state.retried_as && ["retried as ", runLink(state.retried_as)]);
  }

  #scheduleDetailsUpdate() {
    if (this.#isDetailsUpdateScheduled) return;
    this.#isDetailsUpdateScheduled = true;
    setTimeout(() => {
      this.#isDetailsUpdateScheduled = false;
      this.#updateDetails();
    }, DETAILS_DELAY_MS);
  }

  /** Brings the URL and the side panel up to date, with at most one load under way. */
  async #updateDetails() {
    if (this.#isDetailsThrottled || this.#signal.aborted) return;
    this.#updateUrl();
    const key = `${this.#selectedTask} ${this.#position}`;
    if (key === this.#detailsKey) return;

    this.#isDetailsThrottled = true;
    this.#sidePanel.setAttribute("aria-busy", "true");
    const startedAt = performance.now();
    let delayMs;
    try {
      setChildren(this.#sidePanel, await this.#loadDetails());
      this.#detailsKey = key;
      // Wait as long as the load took, so that a large run does not keep the server busy.
      delayMs = Math.max(performance.now() - startedAt, DETAILS_DELAY_MS);
    } catch (error) {
      setChildren(this.#sidePanel, errorParagraph(error.message));
      delayMs = RETRY_MS;
    }
    this.#sidePanel.removeAttribute("aria-busy");
    setTimeout(() => {
      this.#isDetailsThrottled = false;
      this.#updateDetails(); // The position or the selection may have changed meanwhile.
    }, delayMs);
  }

  #loadDetails() {
    const run = this.#run;
    const task = this.#selectedTask;
    // With no position, the server also says whether a live worker serves the run.
    const at = this.#pinnedPosition;
    const onSelect = (other) => this.#revealAndSelect(other);
    if (task) return loadTaskDetails(run, task, at, this.#signal, onSelect);
    return loadRunDetails(run, at, this.#signal, onSelect);
  }

  #updateUrl() {
    const url = pageUrl({ run: this.#run.id, at: this.#pinnedPosition, task: this.#selectedTask });
    if (url !== location.pathname + location.search) history.replaceState(null, "", url);
  }

  #togglePlayback() {
    if (this.#playbackTimer) {
      this.#stopPlayback();
    } else {
      this.#startPlayback();
    }
  }

  #startPlayback() {
    if (this.#pinnedPosition === null) this.#seek(1);
    const step = Math.ceil(this.#run.head / MAX_PLAYBACK_STEPS);
    this.#playbackTimer = setInterval(() => {
      if (this.#pinnedPosition === null) {
        this.#stopPlayback();
      } else {
        this.#seek(this.#pinnedPosition + step);
      }
    }, PLAYBACK_STEP_MS);
    this.#labelPlayButton("❚❚", "Stop playing");
  }

  #stopPlayback() {
    clearInterval(this.#playbackTimer);
    this.#playbackTimer = null;
    this.#labelPlayButton("▶", "Play");
  }

  #labelPlayButton(icon, label) {
    setChildren(this.#playButton, icon);
    this.#playButton.setAttribute("aria-label", label);
  }

  #onKeyDown(event) {
    const isTyping = event.target.closest("input, textarea, select, dialog");
    if (isTyping || event.altKey || event.ctrlKey || event.metaKey) return;
    const step = event.shiftKey ? SHIFT_KEY_STEP : 1;
    switch (event.key) {
      case "ArrowLeft":
        this.#stopAndSeek(this.#position - step);
        break;
      case "ArrowRight":
        this.#stopAndSeek(this.#position + step);
        break;
      case "Home":
        this.#stopAndSeek(1);
        break;
      case "End":
        this.#stopAndSeek(this.#run.head);
        break;
      case "Escape":
        this.#select(null);
        break;
      case " ":
        if (event.target.closest("button, a")) return; // The key belongs to the focused control.
        this.#togglePlayback();
        break;
      default:
        return;
    }
    event.preventDefault();
  }
}

function renderHeading(run, status, sequel, controls) {
  const { data, time } = run.events[0];
  const href = runsUrl({ workflow: data.workflow });
  const title = h("h1", {}, h("a", { class: "plain", href }, data.workflow));
  const id = h("span", { class: "mono muted", title: run.id }, shortId(run.id));
  const relation = data.origin?.retry ? " · retry of " : " · forked from ";
  const details = h(
    "span",
    { class: "muted" },
    timeAgo(time),
    data.key && [" · key ", h("bdi", {}, data.key)],
    data.parent && [" · child of ", runLink(data.parent.run)],
    data.restart && [" · restarted from ", runLink(data.restart.run)],
    data.origin && [relation, runLink(data.origin.run)],
  );
  const facts = [title, id, status, details, sequel, tagLinks(data.tags ?? {})];
  return h("div", { class: "toolbar heading" }, facts, spacer(), controls);
}

function hasTask(run, name) {
  if (!name) return false;
  return Object.hasOwn(run.definition.tasks, name) || run.eventsByTask.has(name);
}
