// The log and the progress of a run's tasks. Each keeps itself up to date while its task runs.

import { DONE, get, getLines, keepPolling, queryString } from "./api.js";
import { mutedParagraph, section } from "./components.js";
import { h, renderer, setChildren } from "./dom.js";
import { parseTime, pluralise } from "./format.js";

const POLL_MS = 1000;
const MAX_LINES = 2000;
const NEAR_THE_END_PX = 24;

/** Returns the section with a task's log up to a position, or null if it cannot have one. */
export async function loadLog(run, task, at, signal) {
  const events = run.eventsByTask.get(task) ?? [];
  if (!events.some(({ type, data }) => type === "task.started" && data.worker)) return null;
  const path = `runs/${run.id}/logs`;
  const box = h("div", { class: "log", tabindex: 0, role: "log", "aria-label": "Log" });
  const note = h("small");
  const element = section("Log", box, note);
  const render = renderer(box, renderLines);
  const wholeLog = h("a", { href: `api/v1/${path}${queryString({ task })}` }, "All, as JSON");

  async function refresh() {
    const untilMs = at ? run.events[at - 1].timeMs : Infinity;
    const all = await getLines(path, { task }, signal);
    const lines = all.filter((line) => line.task === task && parseTime(line.time) <= untilMs);
    const wasAtTheEnd = box.scrollHeight - box.scrollTop - box.clientHeight < NEAR_THE_END_PX;
    render(lines.slice(-MAX_LINES));
    const isCut = lines.length > MAX_LINES;
    setChildren(note, isCut && [`The last ${pluralise(MAX_LINES, "line")}. `, wholeLog]);
    if (wasAtTheEnd) requestAnimationFrame(() => box.scrollTo(0, box.scrollHeight));
  }

  await refresh();
  if (!at && run.statusAt(task, run.head) === "running") pollWhileShown(element, signal, refresh);
  return element;
}

/** Returns the section with the progress of a task and its elements or, with no task, of all. */
export async function loadProgress(run, task, at, signal) {
  if (at || run.hasEnded) return null;
  const bars = h("div", { class: "progress" });
  const element = section("Progress", bars);
  const render = renderer(bars, (tasks) => tasks.map(renderProgress));

  async function refresh() {
    const byTask = await get(`runs/${run.id}/progress`, {}, signal);
    const isWanted = (name) => !task || name === task || name.startsWith(`${task}[`);
    const tasks = Object.entries(byTask).filter(([name]) => isWanted(name));
    element.hidden = !tasks.length;
    render(tasks);
  }

  await refresh();
  pollWhileShown(element, signal, refresh);
  return element;
}

function pollWhileShown(element, signal, refresh) {
  keepPolling(signal, async () => (element.isConnected ? refresh() : DONE), POLL_MS);
}

function renderLines(lines) {
  if (!lines.length) return mutedParagraph("Nothing was logged.");
  const hasSeveralAttempts = lines.at(-1).attempt > 1;
  return lines.map((line, index) => {
    const isNewAttempt = hasSeveralAttempts && line.attempt !== lines[index - 1]?.attempt;
    const clock = new Date(line.time).toLocaleTimeString([], { hourCycle: "h23" });
    const time = h("time", { datetime: line.time, title: `${line.time} ${line.level}` }, clock);
    return [
      isNewAttempt && h("b", {}, `Attempt ${line.attempt}`),
      h("p", { "data-level": line.level }, time, h("bdi", {}, line.text)),
    ];
  });
}

function renderProgress([task, { done, total, message }]) {
  const count = done.toLocaleString() + (total == null ? "" : ` of ${total.toLocaleString()}`);
  const bar = total > 0 && h("progress", { value: done, max: total, "aria-label": task });
  return h("div", {}, h("b", {}, task), ` ${count} `, h("bdi", { class: "muted" }, message), bar);
}
