// The view of two runs side by side.

import { get } from "./api.js";
import { runLink, section, statusBadge, tableCard } from "./components.js";
import { h, setChildren } from "./dom.js";
import { formatError, previewJson } from "./format.js";
import { navigate } from "./navigation.js";
import { RunGraph } from "./run-graph.js";
import { RunHistory } from "./run-history.js";

const MAX_ROWS = 300;
const MAX_VALUE_LENGTH = 200;
const REFRESH_DELAY_MS = 300;

export async function showComparison(container, params, signal) {
  const runs = await Promise.all([
    RunHistory.load(params.run, signal),
    RunHistory.load(params.compare, signal),
  ]);
  const panels = runs.map((run) => new RunPanel(run));
  const differences = h("div", { class: "differences" });
  let isRefreshScheduled = false;

  async function refresh() {
    isRefreshScheduled = false;
    const diff = await get(`runs/${runs[0].id}/diff/${runs[1].id}`, {}, signal);
    for (const panel of panels) panel.update(diff.first);
    setChildren(differences, renderDiff(diff));
  }

  function scheduleRefresh() {
    if (isRefreshScheduled) return;
    isRefreshScheduled = true;
    setTimeout(() => refresh().catch(() => {}), REFRESH_DELAY_MS);
  }

  await refresh();
  const pair = h("div", { class: "pair" }, panels[0].element, panels[1].element);
  setChildren(container, h("div", { class: "page wide" }, pair, differences));
  for (const run of runs) run.follow(signal, scheduleRefresh);
}

/** The heading and the graph of one of the two runs. */
class RunPanel {
  #run;
  #graph;
  #status = h("span");

  constructor(run) {
    this.#run = run;
    this.#graph = new RunGraph(run, (task) => navigate({ run: run.id, task }));
    const title = h("h2", {}, run.definition.name);
    const heading = h("div", { class: "toolbar heading" }, title, runLink(run.id), this.#status);
    this.element = h("div", { class: "card flush" }, heading, this.#graph.element);
  }

  update(selectedTask) {
    const run = this.#run;
    this.#graph.update(run.head);
    this.#graph.select(selectedTask);
    setChildren(this.#status, statusBadge(run.status));
  }
}

function renderDiff(diff) {
  const summary = diff.first
    ? ["They part at ", h("b", {}, diff.first), "."]
    : "Every task had the same outcome.";
  return [
    h("p", { class: "reason" }, summary),
    renderChanges("Input", diff.input, renderValue),
    renderChanges("Set by forks", diff.set, renderValue),
    renderChanges("Definition", diff.definition, renderValue),
    renderChanges("Tasks", diff.tasks, renderOutcome),
  ];
}

function renderChanges(title, changes, renderCell) {
  const entries = Object.entries(changes).slice(0, MAX_ROWS);
  if (!entries.length) return null;
  const rows = entries.map(([path, { was, now }]) => [path, renderCell(was), renderCell(now)]);
  return section(title, tableCard(null, rows));
}

function renderValue(value) {
  if (value === undefined) return renderAbsent();
  return h("code", {}, previewJson(value, MAX_VALUE_LENGTH));
}

function renderOutcome(task) {
  if (!task) return renderAbsent();
  const text = outcomeText(task);
  return [statusBadge(task.status), " ", text && h("code", {}, text.slice(0, MAX_VALUE_LENGTH))];
}

function outcomeText({ error, result }) {
  if (error) return formatError(error);
  return result == null ? null : previewJson(result);
}

function renderAbsent() {
  return h("span", { class: "muted" }, "absent");
}
