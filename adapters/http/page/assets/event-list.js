// The list of a run's events, below the slider.

import { h, setChildren } from "./dom.js";
import { formatDuration, formatError, previewJson, shortId } from "./format.js";

const ROW_HEIGHT = 26; // This must match `.event` in run.css.
const MAX_LIST_HEIGHT = 8e6; // Browsers limit an element's height.
const MAX_SUMMARY_LENGTH = 200;
const MAX_PAYLOAD_LENGTH = 160;

/** A virtual list: only the visible rows are in the document, however many events there are. */
export class EventList {
  #run;
  #onSelect;
  #position = 0;
  #renderedKey = "";
  #rows = h("div", { class: "rows" });
  /** It has the height of all the rows, which gives the scroll bar its range. */
  #scrollArea = h("div", {}, this.#rows);

  constructor(run, onSelect) {
    this.#run = run;
    this.#onSelect = onSelect;
    this.element = h("div", { class: "events", onscroll: () => this.#render() }, this.#scrollArea);
  }

  /** Highlights the event at a position, and scrolls it to the middle. */
  update(position) {
    this.#position = position;
    this.#scrollArea.style.height = `${this.#run.head * this.#scrollPerEvent}px`;
    const rowsAbove = Math.floor(this.element.clientHeight / 2 / ROW_HEIGHT);
    this.element.scrollTop = (position - 1 - rowsAbove) * this.#scrollPerEvent;
    this.#render();
  }

  /** How many pixels of scrolling pass one event. It is less than a row in a very long list. */
  get #scrollPerEvent() {
    return Math.min(ROW_HEIGHT, MAX_LIST_HEIGHT / this.#run.head);
  }

  #render() {
    const firstIndex = Math.floor(this.element.scrollTop / this.#scrollPerEvent);
    const rowCount = Math.ceil(this.element.clientHeight / ROW_HEIGHT) + 1;
    const events = this.#run.events.slice(firstIndex, firstIndex + rowCount);
    const key = `${firstIndex} ${events.length} ${this.#position}`;
    if (key === this.#renderedKey) return;
    this.#renderedKey = key;

    const rows = events.map((event) => this.#renderRow(event));
    this.#rows.style.transform = `translateY(${firstIndex * this.#scrollPerEvent}px)`;
    setChildren(this.#rows, rows);
  }

  #renderRow(event) {
    const classes = ["event", event.status];
    if (event.position > this.#position) classes.push("future");
    const elapsedMs = event.timeMs - this.#run.events[0].timeMs;
    return h(
      "div",
      {
        class: classes.join(" "),
        "aria-current": event.position === this.#position && "true",
        title: event.time,
        onclick: () => this.#onSelect(event),
      },
      h("span", { class: "number" }, event.position),
      h("span", { class: "number" }, `+${formatDuration(elapsedMs)}`),
      h("span", { class: "type" }, event.type),
      h("b", {}, event.task),
      h("span", { class: "muted" }, summarise(event)),
    );
  }
}

/** Returns the most useful part of an event's data, as one line. */
function summarise({ data, actor, task }) {
  if (data.error) return formatError(data.error).slice(0, MAX_SUMMARY_LENGTH);
  if ("result" in data) return previewJson(data.result, MAX_SUMMARY_LENGTH);
  if ("detail" in data) return previewJson(data.detail, MAX_SUMMARY_LENGTH);
  if (data.arguments) return previewJson(data.arguments, MAX_SUMMARY_LENGTH);
  if (data.texts) return `to definition ${shortId(data.definition)} by ${actor}`;
  if (data.limit) return `limit ${data.limit.split(":")[0]}`;
  if (data.name) return summariseSignal(data, actor);
  if (data.attempt && data.worker) return `attempt ${data.attempt} on ${data.worker}`;
  if (data.attempt) return `attempt ${data.attempt}`;
  if (data.reason != null) return data.reason.replace("_", " ");
  return task ? "" : `by ${actor}`;
}

function summariseSignal({ name, task, payload }, actor) {
  if (task) return `${name} to ${task}`;
  return `${name} ${previewJson(payload, MAX_PAYLOAD_LENGTH)} by ${actor}`;
}
