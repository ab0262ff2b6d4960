// The timeline below the slider: a lane for each task, with bars for waiting and working.

import { linkButton } from "./components.js";
import { h, setChildren } from "./dom.js";
import { formatDuration } from "./format.js";
import { ENDED_STATUSES } from "./run-history.js";

const MAX_LANES = 150;

export class Timeline {
  element = h("div", { class: "timeline" });
  #run;
  #onSelect;
  #renderedHead = null;

  constructor(run, onSelect) {
    this.#run = run;
    this.#onSelect = onSelect;
  }

  /** Moves the vertical cursor to the time of a position. */
  update(position) {
    if (this.#renderedHead !== this.#run.head) {
      this.#renderedHead = this.#run.head;
      this.#render();
    }
    const { timeMs } = this.#run.events[position - 1];
    this.element.style.setProperty("--cursor", this.#percentOfRun(timeMs - this.#startMs));
  }

  get #startMs() {
    return this.#run.events[0].timeMs;
  }

  get #endMs() {
    return this.#run.events.at(-1).timeMs;
  }

  #percentOfRun(durationMs) {
    return `${(100 * durationMs) / (this.#endMs - this.#startMs || 1)}%`;
  }

  #render() {
    const lanes = this.#lanes();
    const longestFirst = lanes.toSorted((a, b) => b.durationMs - a.durationMs);
    const longest = new Set(longestFirst.slice(0, MAX_LANES));
    const shown = lanes.filter((lane) => longest.has(lane));
    const elements = shown.map((lane) => this.#renderLane(lane));
    setChildren(this.element, elements, h("small", {}, caption(lanes.length)));
  }

  /** Returns a lane for each task that has more than one event, and so has a duration. */
  #lanes() {
    const lanes = [];
    for (const [task, events] of this.#run.eventsByTask) {
      if (!task || events.length < 2) continue;
      const last = events.at(-1);
      const endMs = ENDED_STATUSES.has(last.status) ? last.timeMs : this.#endMs;
      lanes.push({ task, events, durationMs: endMs - events[0].timeMs });
    }
    return lanes;
  }

  #renderLane({ task, events, durationMs }) {
    const bars = events.map((event, index) => this.#renderBar(event, events[index + 1]));
    return h(
      "div",
      { class: "lane" },
      linkButton(task, () => this.#onSelect(task)),
      h("div", { class: "track" }, bars),
      h("span", { class: "number" }, formatDuration(durationMs)),
    );
  }

  /** Returns the bar from one of a task's events to its next, or null if there is none to show. */
  #renderBar(event, nextEvent) {
    if (ENDED_STATUSES.has(event.status)) return null;
    const durationMs = (nextEvent?.timeMs ?? this.#endMs) - event.timeMs;
    const isSuspended = event.type === "task.suspended";
    const isWorking = event.status === "running" && !isSuspended;
    if (!isWorking && durationMs <= 0) return null;
    const activity = isWorking ? "working" : "waiting";
    return h("i", {
      class: isWorking ? attemptOutcome(nextEvent) : "waiting",
      title: `${activity} ${formatDuration(durationMs)}`,
      style: {
        left: this.#percentOfRun(event.timeMs - this.#startMs),
        width: this.#percentOfRun(durationMs),
      },
    });
  }
}

/** Returns the status that colours an attempt, from the event that follows its start. */
function attemptOutcome(nextEvent) {
  if (["task.retrying", "task.interrupted"].includes(nextEvent?.type)) return "failed";
  return nextEvent?.status ?? "running";
}

function caption(laneCount) {
  if (!laneCount) return "No task has begun.";
  const legend = "Hatched is waiting, and solid is working.";
  if (laneCount <= MAX_LANES) return legend;
  return `${legend} These are the ${MAX_LANES} longest of ${laneCount.toLocaleString()} tasks.`;
}
