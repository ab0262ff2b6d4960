// The small elements that several views use.

import { h, setChildren } from "./dom.js";
import { formatDuration, MINUTE_MS, shortId } from "./format.js";
import { pageUrl, runsUrl } from "./navigation.js";
import { session } from "./session.js";

const MAX_BLOCK_LENGTH = 20000;
const COLOUR_BY_LEVEL = { ok: "completed", warning: "paused", problem: "failed" };

export const STATUS_ICONS = {
  pending: "·",
  ready: "○",
  enqueued: "○",
  running: "●",
  paused: "‖",
  completed: "✓",
  failed: "✕",
  skipped: "–",
  cancelled: "–",
};

/** Returns a badge with a run's or a task's status, and its icon. */
export function statusBadge(status) {
  const icon = h("i", { "aria-hidden": "true" }, STATUS_ICONS[status]);
  return badge(status, icon, status);
}

/** Returns a badge in the colour of a run's or a task's status. */
export function badge(colourOf, ...content) {
  return h("span", { class: `badge ${colourOf}` }, content);
}

export function runLink(id) {
  return h("a", { class: "mono", href: pageUrl({ run: id }) }, shortId(id));
}

/** Returns a link for each tag, which leads to the runs that have it. */
export function tagLinks(tags) {
  return Object.entries(tags).map(([name, value]) => {
    const pair = `${name}=${value}`;
    return h("a", { class: "tag", href: runsUrl({ where: pair }) }, pair);
  });
}

/** Returns a bar that is filled to a share from 0 to 1. It only repeats a number beside it. */
export function shareBar(share, className = "") {
  const filled = h("i", { style: { width: `${100 * share}%` } });
  return h("span", { class: `share ${className}`, "aria-hidden": "true" }, filled);
}

export function linkButton(label, onclick) {
  return h("button", { class: "link", type: "button", onclick }, label);
}

/** Returns a button that changes something. It is disabled for a token that may only read. */
export function actionButton(label, onclick, className = "") {
  return h("button", { class: className, onclick, disabled: !session.may_write }, label);
}

export function timeAgo(time) {
  const elapsedMs = Date.now() - Date.parse(time);
  const text = elapsedMs < MINUTE_MS ? "just now" : `${formatDuration(elapsedMs)} ago`;
  return h("time", { datetime: time, title: time }, text);
}

export function textBlock(text, className = "") {
  const shown = text.length > MAX_BLOCK_LENGTH ? `${text.slice(0, MAX_BLOCK_LENGTH)}…` : text;
  return h("pre", { class: className, tabindex: 0 }, shown);
}

export function jsonBlock(value) {
  return textBlock(JSON.stringify(value, null, 2));
}

export function mutedParagraph(text) {
  return h("p", { class: "muted" }, text);
}

export function errorParagraph(text) {
  return h("p", { class: "error-message" }, text);
}

/** Returns an empty paragraph for an error. Screen readers announce what is put in it. */
export function errorAlert() {
  return h("p", { class: "error-message", role: "alert" });
}

export function toolbar(...content) {
  return h("div", { class: "toolbar" }, content);
}

/** Returns an element that pushes what follows it to the end of a toolbar. */
export function spacer() {
  return h("span", { class: "grow" });
}

export function section(title, ...content) {
  return h("section", {}, h("h3", {}, title), content);
}

/** Returns a table. Each row is an array of cells, and `headings` may be null. */
export function table(headings, rows) {
  const head = headings && h("thead", {}, tableRow("th", headings));
  const bodyRows = rows.map((cells) => tableRow("td", cells, headings));
  return h("table", {}, head, h("tbody", {}, bodyRows));
}

/** A cell knows its heading, which a narrow screen may show beside it. */
function tableRow(cellTag, contents, headings) {
  const cell = (content, index) => h(cellTag, { "data-heading": headings?.[index] }, content);
  return h("tr", {}, contents.map(cell));
}

export function tableCard(headings, rows) {
  return h("div", { class: "card flush" }, table(headings, rows));
}

/** Returns the cells for one of `doctor`'s findings. */
export function findingRow({ check, level, detail, cure }) {
  const advice = cure && h("div", { class: "muted" }, cure);
  return [check, badge(COLOUR_BY_LEVEL[level], level), [detail, advice]];
}

export function emptyState(title, ...advice) {
  return h("div", { class: "empty" }, h("h2", {}, title), advice);
}

/** Returns the empty state that shows the command or the code that would fill a view. */
export function emptyStateWithExample(title, advice, example) {
  return emptyState(title, h("p", {}, advice), h("pre", {}, example));
}

/** A slider over the positions of a stream, and the label beside it. */
export class PositionSlider {
  constructor(onMove) {
    this.input = h("input", {
      type: "range",
      min: 1,
      "aria-label": "Position",
      oninput: () => onMove(this.input.valueAsNumber),
    });
    this.label = h("output");
  }

  update(position, head) {
    this.input.max = head; // The maximum is set first, because it clamps the value.
    this.input.value = position;
    const percent = (100 * (position - 1)) / (head - 1 || 1);
    this.input.style.setProperty("--progress", `${percent}%`);
    setChildren(this.label, h("b", {}, position.toLocaleString()), ` of ${head.toLocaleString()}`);
  }
}
