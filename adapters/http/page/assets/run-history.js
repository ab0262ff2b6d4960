// A run's events, held in the browser.
//
// Each event implies a status, so moving the slider needs no request. Whatever depends on the
// workflow's rules (explanations, contexts and arguments) comes from the server.

import { get, RETRY_MS } from "./api.js";
import { parseTime } from "./format.js";

export const ENDED_STATUSES = new Set(["completed", "failed", "cancelled", "skipped"]);

const EVENTS_PER_PAGE = 2000;
// By the part of an event's type after the dot. Any other verb is itself a status.
const STATUS_BY_VERB = {
  created: "pending",
  started: "running",
  resumed: "running",
  expired: "running",
  cancelling: "running",
  restored: "running",
  interrupted: "ready",
  retrying: "ready",
  requeued: "ready",
  reopened: "ready",
  blocked: "ready",
};

function statusAfter(event, previousStatus) {
  const verb = event.type.split(".")[1];
  if (verb === "signalled" || verb === "delivered") return previousStatus;
  if (verb === "kept") return event.data.status;
  return STATUS_BY_VERB[verb] ?? verb;
}

export class RunHistory {
  /** The events in order. Each is given the `status` that it leads to, and its `timeMs`. */
  events = [];
  /** The events of each task. Those of the run itself are under `null`. */
  eventsByTask = new Map();
  definition = null;

  /** Loads the run that an id, a prefix of one or "last" names. */
  static async load(reference, signal) {
    const run = new RunHistory();
    let cursor = 0;
    while (cursor != null) {
      // Later pages use the id, because "last" may have become another run.
      const path = `runs/${encodeURIComponent(run.id ?? reference)}/events`;
      const page = await get(path, { cursor, limit: EVENTS_PER_PAGE }, signal);
      for (const event of page.items) run.#add(event);
      cursor = page.next;
    }
    run.definition = await get(`runs/${run.id}/definition`, {}, signal);
    return run;
  }

  get id() {
    return this.events[0]?.run;
  }

  /** The position of the latest event. */
  get head() {
    return this.events.length;
  }

  /** The run's status after its latest event. */
  get status() {
    return this.statusAt(null, this.head);
  }

  get hasEnded() {
    return ENDED_STATUSES.has(this.status);
  }

  /** Returns a task's status at a position, or the run's if `task` is null. */
  statusAt(task, position) {
    const event = this.eventsByTask.get(task)?.findLast((event) => event.position <= position);
    return event?.status ?? "pending";
  }

  /** Returns the names of a task's elements and of its compensation. */
  subtasksOf(task) {
    const isSubtask = (name) => name?.startsWith(`${task}[`) || name === `${task}:compensate`;
    return [...this.eventsByTask.keys()].filter(isSubtask);
  }

  /** Adds new events until the run has ended, and calls `onChange` at most once a frame. */
  follow(signal, onChange) {
    if (this.hasEnded || signal.aborted) return;
    const source = new EventSource(`/api/v1/runs/${this.id}/events?cursor=${this.head}`);
    let isFrameRequested = false;

    source.onmessage = (message) => {
      this.#add(JSON.parse(message.data));
      if (this.hasEnded) source.close();
      if (isFrameRequested) return;
      isFrameRequested = true;
      requestAnimationFrame(() => {
        isFrameRequested = false;
        if (!signal.aborted) onChange();
      });
    };
    // A browser reconnects after a lost connection, but not after a status such as 503.
    source.onerror = () => {
      if (source.readyState === EventSource.CLOSED) {
        setTimeout(() => this.follow(signal, onChange), RETRY_MS);
      }
    };
    signal.addEventListener("abort", () => source.close());
  }

  #add(event) {
    if (event.position !== this.head + 1) return;
    if (!this.eventsByTask.has(event.task)) this.eventsByTask.set(event.task, []);
    const taskEvents = this.eventsByTask.get(event.task);
    event.status = statusAfter(event, taskEvents.at(-1)?.status);
    event.timeMs = parseTime(event.time);
    taskEvents.push(event);
    this.events.push(event);
  }
}
