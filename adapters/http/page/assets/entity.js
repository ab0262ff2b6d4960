// The view of one entity at any position: its status, its state, its timers and its latest events.

import { get, post, startPolling } from "./api.js";
import {
  actionButton,
  badge,
  errorParagraph,
  jsonBlock,
  linkButton,
  runLink,
  section,
  spacer,
  table,
  timeAgo,
  toolbar,
} from "./components.js";
import { field, openDialog } from "./dialog.js";
import { h, setChildren } from "./dom.js";
import { previewJson } from "./format.js";
import { pageUrl } from "./navigation.js";
import { schemaForm } from "./schema-form.js";
import { statusDiagram } from "./status-diagram.js";
import { TimeTravel } from "./time-travel.js";

const EVENTS_SHOWN = 20;
const MAX_VALUE_LENGTH = 80;

export function entityUrl({ type, key }, at) {
  return pageUrl({ view: "entities", type, key, at });
}

/** Returns a type with its statuses and commands, as far as any worker has told them. */
export async function loadType(name, signal) {
  const { items } = await get("entities", {}, signal);
  return items.find((type) => type.name === name) ?? { name, statuses: [], commands: {} };
}

export async function showEntity(container, params, signal) {
  const type = await loadType(params.type, signal);
  const path = `entities/${encodeURIComponent(params.type)}/${encodeURIComponent(params.key)}`;
  const content = h("div");
  const timeTravel = new TimeTravel({
    at: params.at,
    container: content,
    urlAt: (at) => entityUrl(params, at),
    loadState: (at) => get(`${path}/state`, { at }, signal),
    renderState,
  });

  async function refresh() {
    await timeTravel.update(await get(`${path}/state`, {}, signal));
  }

  async function renderState(entity, position) {
    const cursor = Math.max(position - EVENTS_SHOWN, 0);
    const { items } = await get(`${path}/events`, { cursor, limit: position - cursor }, signal);
    const events = items.filter((event) => event.position <= position).toReversed();
    const rows = events.map((event) => eventRow(event, (at) => timeTravel.seek(at)));
    return [
      statusDiagram(type, entity.state.status),
      h(
        "div",
        { class: "card entity" },
        entity.paused && badge("paused", "timers and effects are paused"),
        section("State", jsonBlock(entity.state)),
        renderTimers(entity.timers),
        section("Events", table(["Position", "When", "By", "Command", "Outcome"], rows)),
      ),
    ];
  }

  await startPolling(signal, refresh);
  const heading = toolbar(
    h("h1", {}, h("a", { href: pageUrl({ view: "entities", type: type.name }) }, type.name)),
    h("h1", {}, h("bdi", {}, params.key)),
    spacer(),
    Object.keys(type.commands).length > 0 &&
      actionButton("Send a command", () => openCommandDialog(type, path, refresh), "primary"),
  );
  setChildren(container, h("div", { class: "page" }, heading, timeTravel.sliderRow, content));
}

function renderTimers(timers) {
  const rows = Object.entries(timers).map(([name, timer]) => [name, timer.due, renderCall(timer)]);
  return rows.length > 0 && section("Timers", table(["Name", "Due", "Command"], rows));
}

function eventRow({ position, time, actor, type, data }, seek) {
  const sender = data.sender?.run ? runLink(data.sender.run) : data.sender?.timer ? "a timer" : actor;
  return [
    linkButton(position.toLocaleString(), () => seek(position)),
    timeAgo(time),
    sender,
    data.command ? renderCall(data) : h("span", { class: "muted" }, type),
    renderOutcome(data),
  ];
}

function renderCall({ command, arguments: given = {} }) {
  const pairs = Object.entries(given).map(([name, value]) => `${name}=${preview(value)}`);
  return h("code", {}, `${command}(${pairs.join(", ")})`);
}

function renderOutcome({ code, message, refusal, changes = [], reply }) {
  if (code || refusal) return errorParagraph(refusal ?? `refused: ${code}: ${message}`);
  const parts = changes.map(({ op, path, value }) =>
    op === "remove" ? `${path.slice(1)} removed` : `${path.slice(1)} = ${preview(value)}`,
  );
  if (reply !== undefined) parts.push(`→ ${preview(reply)}`);
  return parts.slice(0, EVENTS_SHOWN).join("; ");
}

function preview(value) {
  return previewJson(value, MAX_VALUE_LENGTH);
}

function openCommandDialog(type, path, onSent) {
  const options = Object.keys(type.commands).map((command) => h("option", {}, command));
  const name = h("select", { onchange: showForm }, options);
  const fields = h("div", { class: "fields" });
  let form;

  function showForm() {
    form = schemaForm(type.commands[name.value].schema, "Arguments");
    setChildren(fields, form.element);
  }

  showForm();
  openDialog({
    title: "Send a command",
    content: [field("Command", name), fields],
    submitLabel: "Send",
    async onSubmit() {
      await post(`${path}/${encodeURIComponent(name.value)}`, form.text());
      await onSent();
    },
  });
}
