// The side panel of the board: one item's fields and its history.

import { get } from "./api.js";
import { runLink, section, spacer, timeAgo, toolbar } from "./components.js";
import { h } from "./dom.js";
import { previewJson } from "./format.js";
import { pageUrl } from "./navigation.js";
import { session } from "./session.js";

const MAX_VALUE_LENGTH = 60;

/** Returns an item's path in the API. */
export function itemPath(id) {
  return `items/${encodeURIComponent(id)}`;
}

/** Returns the URL of the board with an item's panel open. */
export function itemUrl(id) {
  return pageUrl({ view: "items", item: id });
}

export function statusLabel(status) {
  return status.replaceAll("_", " ");
}

/** Returns the panel's content. A deleted item still has a history. */
export async function loadItemDetails(id, statuses, onMove, signal) {
  const { items: events } = await get(`${itemPath(id)}/events`, {}, signal);
  const wasCreated = events.some((event) => event.type === "item.created");
  const exists = wasCreated && events.at(-1).type !== "item.deleted";
  const item = exists ? await get(itemPath(id), {}, signal) : { title: id };

  const closeLink = h("a", { href: pageUrl({ view: "items" }), "aria-label": "Close" }, "✕");
  const menu = statusMenu(statuses, item.status, (status) => onMove(id, status));
  return [
    toolbar(h("h2", {}, item.title), spacer(), closeLink),
    exists && h("label", { class: "toolbar" }, "Move to", menu),
    renderFields(item),
    section("History", h("ol", { class: "history" }, events.toReversed().map(renderEvent))),
  ];
}

function statusMenu(statuses, current, onChange) {
  const options = statuses.map((status) =>
    h("option", { value: status, selected: status === current }, statusLabel(status)),
  );
  const onchange = (event) => onChange(event.target.value);
  return h("select", { disabled: !session.may_write, onchange }, options);
}

function renderFields(item) {
  const isEmpty = (value) => !value || value.length === 0;
  const rows = Object.entries(item)
    .filter(([name, value]) => name !== "title" && !isEmpty(value))
    .map(([name, value]) => [h("dt", {}, name), h("dd", {}, String(value))]);
  return h("dl", {}, rows);
}

function renderEvent(event) {
  const { cause } = event.data;
  const author = cause ? `trigger “${cause.trigger}” at depth ${cause.depth}` : event.actor;
  return h(
    "li",
    {},
    h("div", {}, describeChange(event)),
    h("small", {}, author, " · ", timeAgo(event.time)),
    renderChain(event.chain),
  );
}

/** Lists the events that led to an event through triggers. */
function renderChain(events) {
  if (!events.length) return null;
  const steps = events.map((event) => {
    const { cause } = event.data;
    const author = cause ? `trigger “${cause.trigger}”` : event.actor;
    const byline = h("small", {}, " · ", author);
    return h("li", {}, renderSubject(event), " ", describeChange(event), byline);
  });
  return h("ol", { class: "chain", "aria-label": "What led to it" }, steps);
}

/** Says what an event happened to. In the stream "items", an event's `task` is an item's id. */
function renderSubject(event) {
  if (event.run !== "items") return ["run ", runLink(event.run)];
  if (event.task) return h("a", { class: "mono", href: itemUrl(event.task) }, event.task);
  return "interval";
}

function describeChange({ type, data }) {
  const verb = type.split(".")[1];
  if (verb === "denied") {
    const text = `${data.verb} denied: ${data.messages.join("; ")}`;
    return h("span", { class: "error-message" }, text);
  }
  const fields = Object.entries(data.fields ?? {});
  if (verb !== "updated" || !fields.length) return verb;
  return fields
    .map(([name, value]) => `${name} = ${previewJson(value, MAX_VALUE_LENGTH)}`)
    .join(", ");
}
