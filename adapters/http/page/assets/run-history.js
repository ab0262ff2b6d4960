// A run's events, held in the browser.
//
// Each event implies a status, so moving the slider needs no request. Whatever depends on the
// workflow's rules (explanations, contexts and arguments) comes from the server.

import { DONE, get, keepPolling } from "./api.js";
import { parseTime } from "./format.js";
import { Steps } from "./steps.js";

export const ENDED_STATUSES = new Set(["completed", "failed", "cancelled", "skipped"]);

const EVENTS_PER_PAGE = 2000;
const FOLLOW_MS = 400;
const TYPES_WITHOUT_STATUS = new Set([
  "run.signalled",
  "run.delivered",
  "run.migrated",
  "run.reported",
  "run.restarting",
  "task.cancelling",
]);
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
  woken: "ready",
  diverged: "ready",
  suspended: "running",
  recorded: "completed",
};

function statusAfter(event, previousStatus) {
  const verb = event.type.split(".")[1];
  if (TYPES_WITHOUT_STATUS.has(event.type)) return previousStatus;
  if (verb === "kept") return event.data.status;
  if (verb === "called") return event.data.held ? "ready" : "enqueued";
  return STATUS_BY_VERB[verb] ?? verb;
}

export class RunHistory {
  /** The events in order. Each is given the `status` that it leads to, and its `timeMs`. */
  events = [];
  /** The events of each task. Those of the run itself are under `null`. */
  eventsByTask = new Map();
  steps = new Steps();
  /** Each definition that the run has followed, with the position from which it did. */
  #definitions = [];

  /** Loads the run that an id, a prefix of one or "last" names. */
  static async load(reference, signal) {
    const run = new RunHistory();
    await run.#loadEvents(reference, signal);
    const definition = await get(`runs/${run.id}/definition`, { at: 1 }, signal);
    run.#definitions.unshift({ since: 1, definition });
    return run;
  }

  /** The definition that the run follows now. */
  get definition() {
    return this.definitionAt(this.head);
  }

  definitionAt(position) {
    return this.#definitions.findLast(({ since }) => since <= position).definition;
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

  /** Returns the names of a task's elements, steps and compensation. */
  subtasksOf(task) {
    const isPart = (name) => name?.startsWith(`${task}[`) || name === `${task}:compensate`;
    const isStep = (name) => this.steps.functionOf(name);
    const parts = [...this.eventsByTask.keys()].filter((name) => isPart(name) && !isStep(name));
    return [...this.steps.calledBy(task), ...parts];
  }

  /** Returns the task of the definition that `each[3]`, `pay:compensate` or a step belongs to. */
  declaredName(task) {
    return (this.steps.functionOf(task) ?? task).split(/[[:]/)[0];
  }

  /** Returns the `run.signalled` event whose signal a task took, if the run has it. */
  signalTakenBy(task) {
    const ofRun = this.eventsByTask.get(null);
    const deliveries = ofRun.filter(({ type }) => type === "run.delivered");
    const delivery = deliveries.findLast(({ data }) => data.task === task);
    if (!delivery) return null;
    // Signals of one name are taken in order, and a fork begins with those that it inherited.
    const hasName = ({ name }) => name === delivery.data.name;
    const { signals = [] } = this.events[0].data;
    const inherited = signals.filter((one) => hasName(one) && !one.task);
    const number = deliveries.filter(({ data }) => hasName(data)).indexOf(delivery);
    const sent = ofRun.filter(({ type, data }) => type === "run.signalled" && hasName(data));
    return sent[number - inherited.length];
  }

  /** Adds new events until the run has ended, and calls `onChange` after each batch. */
  follow(signal, onChange) {
    if (this.hasEnded) return;
    const refresh = async () => {
      const previousHead = this.head;
      await this.#loadEvents(this.id, signal);
      if (this.head > previousHead) onChange();
      return this.hasEnded && DONE;
    };
    keepPolling(signal, refresh, FOLLOW_MS);
  }

  async #loadEvents(reference, signal) {
    let hasMore = true;
    while (hasMore) {
      // Later pages use the id, because "last" may have become another run.
      const path = `runs/${encodeURIComponent(this.id ?? reference)}/events`;
      const page = await get(path, { cursor: this.head, limit: EVENTS_PER_PAGE }, signal);
      for (const event of page.items) this.#add(event);
      hasMore = page.next != null;
    }
  }

  #add(event) {
    if (event.position !== this.head + 1) return;
    if (!this.eventsByTask.has(event.task)) this.eventsByTask.set(event.task, []);
    const taskEvents = this.eventsByTask.get(event.task);
    event.status = statusAfter(event, taskEvents.at(-1)?.status);
    event.timeMs = parseTime(event.time);
    taskEvents.push(event);
    this.events.push(event);
    const { workflow } = this.events[0].data;
    if (event.task) this.steps.add(event, workflow, ENDED_STATUSES.has(event.status));
    if (event.type === "run.migrated") {
      const definition = JSON.parse(event.data.texts[event.data.definition]).workflow;
      this.#definitions.push({ since: event.position, definition });
    }
  }
}
