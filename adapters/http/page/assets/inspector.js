// What the side panel says of a task or of the whole run, at one position.

import { get } from "./api.js";
import { h } from "./dom.js";
import { block, brief, duration, instant, pill, runLink, section, table } from "./parts.js";

const MOST_ROWS = 200;
const VERDICTS = new Map([[true, ["completed", "✓"]], [false, ["failed", "✕"]], [null, ["pending", "·"]]]);

function values(object, note = () => null) {
  const entries = Object.entries(object);
  if (!entries.length) return h("p", { class: "muted" }, "Empty.");
  return h("dl", {}, entries.slice(0, MOST_ROWS).map(([key, value]) =>
    [h("dt", {}, key), h("dd", {}, h("code", {}, brief(value, 300)), note(key))]),
  entries.length > MOST_ROWS && h("dt", {}, `${entries.length - MOST_ROWS} more`));
}

function condition({ text, holds, saw }) {
  const [kind, mark] = VERDICTS.get(holds);
  return h("li", { class: kind }, h("i", {}, mark), h("div", {}, h("code", {}, text), h("small", {}, saw)));
}

function attempt(one) {
  const took = one.ended_at ? duration(instant(one.ended_at) - instant(one.started_at)) : "running";
  const where = one.child ? ["child run ", runLink(one.child)] : one.worker;
  return [`#${one.attempt}`, took, [where, one.error && h("div", { class: "complaint" }, one.error.code)]];
}

export async function aboutTask(record, name, at, signal, select) {
  const path = `runs/${record.id}/tasks/${encodeURIComponent(name)}`;
  const [why, task] = await Promise.all([get(`${path}/why`, { at }, signal), get(path, { at }, signal)]);
  const taskLink = (other) => h("button", { class: "link", onclick: () => select(other) }, other);
  const writer = (key) => {
    const { source, task: by } = task.writers[key];
    return h("small", {}, by ? ["by ", taskLink(by)] : source === "fork" ? "set by a fork" : "input");
  };
  const causes = why.causes.filter((cause) => cause !== name).slice(0, 8);
  const { description } = record.definition.tasks[name] ?? {};
  const below = record.below(name).map((one) => [one, record.statusAt(one, task.position)]).filter(([, status]) => status !== "pending");
  const telling = below.toSorted((a, b) => (a[1] === "completed") - (b[1] === "completed")).slice(0, MOST_ROWS);
  return [
    h("div", { class: "bar" }, h("h2", {}, name), pill(task.status), h("span", { class: "grow" }),
      h("button", { class: "link", "aria-label": "Back to the run", onclick: () => select(null) }, "✕")),
    description && h("p", { class: "muted" }, description),
    section("Why", h("p", { class: "reason" }, why.reason),
      h("ul", { class: "conditions" }, why.conditions.map(condition)),
      why.notes.map((note) => h("p", { class: "muted" }, note)),
      causes.length > 0 && h("p", { class: "causes" }, "Go to ", causes.map(taskLink))),
    below.length > 0 && section(`Elements and compensations (${below.length.toLocaleString()})`,
      table(null, telling.map(([one, status]) => [taskLink(one), pill(status)]))),
    task.error && section("Error", block(task.error.traceback ?? `${task.error.code}: ${task.error.message}`, "error")),
    task.status === "completed" && section("Result", block(task.result)),
    task.arguments && task.attempts.length > 0 && section("Arguments", values(task.arguments)),
    task.attempts.length > 0 && section("Attempts", table(null, task.attempts.map(attempt))),
    task.context && section("Context", values(task.context, writer)),
  ];
}

export async function aboutRun(record, at, signal, select) {
  const path = `runs/${record.id}`;
  const [why, state] = await Promise.all([get(`${path}/why`, { at }, signal), get(path, { at }, signal)]);
  const slowest = why.critical_path.toSorted((a, b) => b.waiting + b.working - a.waiting - a.working).slice(0, 8);
  const steps = why.critical_path.filter((step) => slowest.includes(step)).map((step) => [
    h("button", { class: "link", onclick: () => select(step.task) }, step.task),
    duration(step.waiting * 1000),
    duration(step.working * 1000),
  ]);
  return [
    h("div", { class: "bar" }, h("h2", {}, "This run"), pill(state.status)),
    h("p", { class: "muted" }, "Click a task to ask why it ran, was skipped or waits."),
    section("Why", h("p", { class: "reason" }, why.reason.replace(record.id, record.id.slice(0, 8))),
      why.notes.map((note) => h("p", { class: "muted" }, note))),
    section("Context", values(state.context)),
    state.output != null && section("Output", block(state.output)),
    section("Input", values(state.input)),
    steps.length > 0 && section("Critical path", table(["Task", "Waited", "Worked"], steps)),
  ];
}
