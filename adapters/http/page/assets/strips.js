// The two views below the slider: the list of events, and the timeline.

import { h, set } from "./dom.js";
import { brief, duration } from "./parts.js";
import { ENDED } from "./record.js";

const ROW_HEIGHT = 26;
const TALLEST = 8e6; // Browsers cap an element's height.
const MOST_BARS = 150;

function summary({ data, actor, task }) {
  if (data.error) return `${data.error.code}: ${data.error.message}`.slice(0, 200);
  if ("result" in data) return brief(data.result, 200);
  if (data.limit) return `limit ${data.limit.split(":")[0]}`;
  if (data.name) return data.task ? `${data.name} to ${data.task}` : `${data.name} ${brief(data.payload, 160)} by ${actor}`;
  if (data.attempt) return `attempt ${data.attempt}${data.worker ? ` on ${data.worker}` : ""}`;
  return data.reason?.replace("_", " ") ?? (task ? "" : `by ${actor}`);
}

/** Holds only the rows that are in sight, however many events there are. */
export class EventList {
  constructor(record, onPick) {
    Object.assign(this, { record, onPick, position: 0 });
    this.rows = h("div", { class: "rows" });
    this.spacer = h("div", {}, this.rows);
    this.element = h("div", { class: "events", onscroll: () => this.#draw() }, this.spacer);
  }

  get #pitch() { return Math.min(ROW_HEIGHT, TALLEST / this.record.head); }

  show(position) {
    this.position = position;
    this.spacer.style.height = `${this.record.head * this.#pitch}px`;
    const middle = Math.floor(this.element.clientHeight / 2 / ROW_HEIGHT);
    this.element.scrollTop = (position - 1 - middle) * this.#pitch;
    this.#draw();
  }

  #draw() {
    const { events } = this.record;
    const first = Math.floor(this.element.scrollTop / this.#pitch);
    const shown = events.slice(first, first + Math.ceil(this.element.clientHeight / ROW_HEIGHT) + 1);
    const key = `${first} ${shown.length} ${this.position}`;
    if (this.drawn === (this.drawn = key)) return;
    this.rows.style.transform = `translateY(${first * this.#pitch}px)`;
    set(this.rows, shown.map((event) => h("div",
      {
        class: `event ${event.status}${event.position > this.position ? " future" : ""}`,
        "aria-current": event.position === this.position && "true",
        title: event.time,
        onclick: () => this.onPick(event),
      },
      h("span", { class: "number" }, event.position),
      h("span", { class: "number" }, `+${duration(event.instant - events[0].instant)}`),
      h("span", { class: "type" }, event.type),
      h("b", {}, event.task),
      h("span", { class: "muted" }, summary(event)))));
  }
}

export class Timeline {
  constructor(record, onSelect) {
    Object.assign(this, { record, onSelect });
    this.element = h("div", { class: "timeline" });
  }

  show(position) {
    const { events, head } = this.record;
    const [start, end] = [events[0].instant, events.at(-1).instant];
    const share = (ms) => `${(100 * ms) / (end - start || 1)}%`;
    if (this.head !== (this.head = head)) this.#draw(start, end, share);
    this.element.style.setProperty("--now", share(events[position - 1].instant - start));
  }

  #draw(start, end, share) {
    const lasted = (own) => (ENDED.has(own.at(-1).status) ? own.at(-1).instant : end) - own[0].instant;
    const all = [...this.record.byTask].filter(([task, own]) => task && own.length > 1);
    const longest = new Set(all.toSorted((a, b) => lasted(b[1]) - lasted(a[1])).slice(0, MOST_BARS));
    const bars = (own) => own.map((event, index) => {
      const next = own[index + 1];
      const ms = (next?.instant ?? end) - event.instant;
      const working = event.status === "running";
      const ending = next?.type === "task.retrying" ? "failed" : next?.status ?? "running";
      return !ENDED.has(event.status) && (ms > 0 || working) && h("i", {
        class: working ? ending : "waiting",
        title: `${working ? "working" : "waiting"} ${duration(ms)}`,
        style: { left: share(event.instant - start), width: share(ms) },
      });
    });
    set(this.element,
      all.filter((row) => longest.has(row)).map(([task, own]) => h("div", { class: "lane" },
        h("button", { class: "link", onclick: () => this.onSelect(task) }, task),
        h("div", { class: "track" }, bars(own)),
        h("span", { class: "number" }, duration(lasted(own))))),
      h("small", {}, !all.length ? "No task has begun." : "Hatched is waiting, and solid is working.",
        all.length > MOST_BARS && ` These are the ${MOST_BARS} longest of ${all.length.toLocaleString()} tasks.`));
  }
}
