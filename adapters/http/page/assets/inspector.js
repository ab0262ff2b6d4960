// The side panel of a run: the details of one task, or of the whole run, at one position.

import { get } from "./api.js";
import {
  jsonBlock,
  linkButton,
  mutedParagraph,
  runLink,
  section,
  spacer,
  statusBadge,
  table,
  textBlock,
  timeAgo,
  toolbar,
} from "./components.js";
import { h } from "./dom.js";
import {
  formatDuration,
  formatElapsed,
  formatError,
  previewJson,
  SECOND_MS,
  shortId,
} from "./format.js";
import { loadLog, loadProgress } from "./output.js";

const MAX_ROWS = 200;
const MAX_VALUE_LENGTH = 300;
const MAX_CAUSES = 8;
const MAX_CRITICAL_PATH_STEPS = 8;
// By whether a condition holds. Null means that it is not decided yet.
const CONDITION_STYLES = new Map([
  [true, { className: "completed", icon: "✓" }],
  [false, { className: "failed", icon: "✕" }],
  [null, { className: "pending", icon: "·" }],
]);

/** Returns the panel's content for a task. `onSelect` gets a task's name, or null for the run. */
export async function loadTaskDetails(run, name, at, signal, onSelect) {
  const isStep = Boolean(run.steps.functionOf(name));
  if (isStep && run.statusAt(name, at ?? run.head) === "pending") {
    return [renderTitle(name, "pending", onSelect), mutedParagraph("It has not been called yet.")];
  }
  const path = `runs/${run.id}/tasks/${encodeURIComponent(name)}`;
  const [why, task, progress, log] = await Promise.all([
    get(`${path}/why`, { at }, signal),
    get(path, { at }, signal),
    loadProgress(run, name, at, signal),
    loadLog(run, name, at, signal),
  ]);
  const taskLink = (other) => linkButton(other, () => onSelect(other));
  const writerOf = (key) => renderWriter(task.writers[key], taskLink);
  const description = run.definitionAt(task.position).tasks[name]?.description;
  const answer = task.status === "completed" && run.signalTakenBy(name);
  const hasStarted = task.attempts.length > 0;
  return [
    renderTitle(name, task.status, onSelect),
    description && mutedParagraph(description),
    renderWhy(why, name, taskLink),
    answer && h("p", {}, "Answered by ", h("b", {}, answer.actor), ", ", timeAgo(answer.time), "."),
    progress,
    renderSubtasks(run, name, task.position, taskLink),
    task.error && renderError(task.error),
    log,
    task.status === "completed" && section("Result", jsonBlock(task.result)),
    (hasStarted || isStep) && task.arguments && section("Arguments", renderValues(task.arguments)),
    hasStarted && section("Attempts", table(null, task.attempts.map(attemptRow))),
    task.context && !isStep && section("Context", renderValues(task.context, writerOf)),
  ];
}

/** Returns the panel's content for the run as a whole. */
export async function loadRunDetails(run, at, signal, onSelect) {
  const path = `runs/${run.id}`;
  const [why, state, progress] = await Promise.all([
    get(`${path}/why`, { at }, signal),
    get(path, { at }, signal),
    loadProgress(run, null, at, signal),
  ]);
  const reason = why.reason.replace(run.id, shortId(run.id));
  return [
    toolbar(h("h2", {}, "This run"), statusBadge(state.status)),
    mutedParagraph("Click a task to ask why it ran, was skipped or waits."),
    section("Why", h("p", { class: "reason" }, reason), why.notes.map(mutedParagraph)),
    progress,
    state.status_detail != null && section("Status", jsonBlock(state.status_detail)),
    state.output != null && section("Output", jsonBlock(state.output)),
    section("Context", renderValues(state.context)),
    section("Input", renderValues(state.input)),
    renderCriticalPath(why.critical_path, onSelect),
  ];
}

function renderTitle(name, status, onSelect) {
  const closeButton = h(
    "button",
    { class: "link", "aria-label": "Back to the run", onclick: () => onSelect(null) },
    "✕",
  );
  return toolbar(h("h2", {}, name), statusBadge(status), spacer(), closeButton);
}

function renderWhy(why, name, taskLink) {
  const causes = why.causes.filter((cause) => cause !== name).slice(0, MAX_CAUSES);
  return section(
    "Why",
    h("p", { class: "reason" }, why.reason),
    h("ul", { class: "conditions" }, why.conditions.map(renderCondition)),
    why.notes.map(mutedParagraph),
    causes.length > 0 && h("p", { class: "causes" }, "Go to ", causes.map(taskLink)),
  );
}

function renderCondition({ text, holds, saw }) {
  const { className, icon } = CONDITION_STYLES.get(holds);
  const details = h("div", {}, h("code", {}, text), h("small", {}, saw));
  return h("li", { class: className }, h("i", {}, icon), details);
}

function renderSubtasks(run, task, position, taskLink) {
  const subtasks = run
    .subtasksOf(task)
    .map((name) => ({ name, status: run.statusAt(name, position) }))
    .filter(({ status }) => status !== "pending");
  if (!subtasks.length) return null;

  // Completed ones come last, so that a long list is cut where it is least interesting.
  const completed = subtasks.filter(({ status }) => status === "completed");
  const others = subtasks.filter(({ status }) => status !== "completed");
  const shown = [...others, ...completed].slice(0, MAX_ROWS);
  const rows = shown.map(({ name, status }) => [taskLink(name), statusBadge(status)]);
  const title = run.steps.functionOf(subtasks[0].name) ? "Steps" : "Elements and compensations";
  return section(`${title} (${subtasks.length.toLocaleString()})`, table(null, rows));
}

function renderError(error) {
  return section("Error", textBlock(error.traceback ?? formatError(error), "error"));
}

function attemptRow({ attempt, started_at, ended_at, child, worker, error }) {
  const duration = ended_at ? formatElapsed(started_at, ended_at) : "running";
  const place = child ? ["child run ", runLink(child)] : worker;
  const errorCode = error && h("div", { class: "error-message" }, error.code);
  return [`#${attempt}`, duration, [place, errorCode]];
}

/** Lists an object's keys and values. `noteFor(key)` may add an element beside each value. */
function renderValues(object, noteFor = () => null) {
  const entries = Object.entries(object);
  if (!entries.length) return mutedParagraph("Empty.");
  const rows = entries.slice(0, MAX_ROWS).map(([key, value]) => {
    const preview = h("code", {}, previewJson(value, MAX_VALUE_LENGTH));
    return [h("dt", {}, key), h("dd", {}, preview, noteFor(key))];
  });
  const omitted = entries.length - rows.length;
  return h("dl", {}, rows, omitted > 0 && h("dt", {}, `${omitted} more`));
}

/** Says where a key of the context came from. */
function renderWriter({ source, task }, taskLink) {
  if (task) return h("small", {}, "by ", taskLink(task));
  return h("small", {}, source === "fork" ? "set by a fork" : "input");
}

/** Shows the slowest steps of the critical path, in the path's order. */
function renderCriticalPath(steps, onSelect) {
  if (!steps.length) return null;
  const totalSeconds = (step) => step.waiting + step.working;
  const slowestFirst = steps.toSorted((a, b) => totalSeconds(b) - totalSeconds(a));
  const slowest = new Set(slowestFirst.slice(0, MAX_CRITICAL_PATH_STEPS));
  const rows = steps
    .filter((step) => slowest.has(step))
    .map((step) => [
      linkButton(step.task, () => onSelect(step.task)),
      formatDuration(step.waiting * SECOND_MS),
      formatDuration(step.working * SECOND_MS),
    ]);
  return section("Critical path", table(["Task", "Waited", "Worked"], rows));
}
