// A run's events as the page holds them. Each says which status it leads to, so the slider needs
// no round trip. Whatever takes the rules (why, contexts, arguments) is asked of the server.

import { get } from "./api.js";
import { instant } from "./parts.js";

const LEADS_TO = {
  created: "pending", started: "running", resumed: "running",
  retrying: "ready", requeued: "ready", reopened: "ready", blocked: "ready", expired: "running",
};
export const ENDED = new Set(["completed", "failed", "cancelled", "skipped"]);

function statusAfter(event, before) {
  const verb = event.type.split(".")[1];
  if (verb === "signalled" || verb === "delivered") return before;
  return verb === "kept" ? event.data.status : LEADS_TO[verb] ?? verb;
}

export class RunRecord {
  events = [];
  /** The events of each task, and under `null` those of the run itself. */
  byTask = new Map();

  static async load(reference, signal) {
    const record = new RunRecord();
    for (let cursor = 0; cursor != null;) {
      const path = `runs/${encodeURIComponent(record.id ?? reference)}/events`;
      const page = await get(path, { cursor, limit: 2000 }, signal);
      page.items.forEach((event) => record.add(event));
      cursor = page.next;
    }
    record.definition = await get(`runs/${record.id}/definition`, {}, signal);
    return record;
  }

  get id() { return this.events[0]?.run; }

  get head() { return this.events.length; }

  add(event) {
    if (event.position !== this.head + 1) return;
    Object.assign(event, { status: statusAfter(event, this.byTask.get(event.task)?.at(-1).status), instant: instant(event.time) });
    this.events.push(event);
    if (!this.byTask.has(event.task)) this.byTask.set(event.task, []);
    this.byTask.get(event.task).push(event);
  }

  statusAt(task, position) {
    return this.byTask.get(task)?.findLast((event) => event.position <= position)?.status ?? "pending";
  }

  /** Returns the names of a task's elements and compensations. */
  below(task) {
    return [...this.byTask.keys()].filter((name) => name?.startsWith(`${task}[`) || name === `${task}:compensate`);
  }

  /** Takes in new events until the run has ended, calling `onMore` at most once a frame. */
  follow(signal, onMore) {
    const isOver = () => ENDED.has(this.statusAt(null, this.head));
    if (isOver() || signal.aborted) return;
    const source = new EventSource(`/api/v1/runs/${this.id}/events?cursor=${this.head}`);
    let frame = 0;
    source.onmessage = (message) => {
      this.add(JSON.parse(message.data));
      if (isOver()) source.close();
      frame ||= requestAnimationFrame(() => {
        frame = 0;
        if (!signal.aborted) onMore();
      });
    };
    // A browser gives up for good after a reply such as 503.
    source.onerror = () => {
      if (source.readyState === EventSource.CLOSED) setTimeout(() => this.follow(signal, onMore), 2000);
    };
    signal.addEventListener("abort", () => source.close());
  }
}
