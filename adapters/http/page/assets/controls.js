// The buttons that steer a run, or go back into it.

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { action, address, ask, field, go, objectText } from "./parts.js";
import { ENDED } from "./record.js";

const setField = (control) =>
  field("Values to set", control, "Optional. Every task and rule that is still to come sees them.");
const jsonBox = () => h("textarea", { rows: 4, spellcheck: "false", placeholder: '{"total": 2000}' });

function askToFork(record, position, task) {
  const values = jsonBox();
  const where = h("select", {},
    h("option", { value: `"at": ${position}` }, `At position ${position}: keep what had ended`),
    task && h("option", { value: `"from": ${JSON.stringify(task)}`, selected: position === record.head },
      `From ${task}: run it again, and all below it`));
  const note = h("p", { class: "muted" }, "This starts a new run, whose tasks really run. This one is not touched.");
  ask("Fork this run", [note, field("Where", where), setField(values)], "Fork", async () => {
    const body = `{${where.value}, "set": ${objectText(values, "What is set")}}`;
    go({ run: (await post(`runs/${record.id}/fork`, body)).id });
  });
}

function askToRetry(record) {
  const values = jsonBox();
  const note = h("p", { class: "muted" }, "A new run repeats what failed or was cancelled, with the same idempotency keys.");
  ask("Retry this run", [note, setField(values)], "Retry", async () => {
    go({ run: (await post(`runs/${record.id}/retry`, `{"set": ${objectText(values, "What is set")}}`)).id });
  });
}

function askToSignal(record, signals) {
  const name = h("select", {}, signals.map((one) => h("option", {}, one)));
  const payload = h("textarea", { rows: 4, spellcheck: "false", placeholder: '{"approved": true}' });
  ask("Send a signal", [field("Signal", name), field("Payload", payload, "Optional. Any JSON value.")], "Send",
    () => post(`runs/${record.id}/signals/${encodeURIComponent(name.value)}`, payload.value.trim()));
}

function askToCompare(record) {
  const recent = h("datalist", { id: "recent" });
  const other = h("input", { list: "recent", required: true, autocomplete: "off" });
  get("runs", { workflow: record.definition.name }).then(({ items }) => recent.append(
    ...items.filter((run) => run.id !== record.id).map((run) => h("option", { value: run.id }, run.status))), () => {});
  ask("Compare with another run", [field("Run", other, "An id, or the start of one."), recent], "Compare",
    () => go({ run: other.value.trim(), compare: record.id }));
}

/** Returns the buttons for a run as it stands now. `place` gives the position and task in view. */
export function controls(record, place) {
  const status = record.statusAt(null, record.head);
  const { origin } = record.events[0].data;
  const signals = [...new Set(Object.values(record.definition.tasks).map((task) => task.wait_for).filter(Boolean))];
  const steer = (verb, body) => post(`runs/${record.id}/${verb}`, body);
  const atOnce = (label, verb, body) => action(label, () => steer(verb, body).catch((error) =>
    ask(`${label} did not work`, h("p", {}, error.message), "Try again", () => steer(verb, body))));
  const cancel = () => ask("Cancel this run?",
    h("p", {}, "Its running tasks are interrupted, and the rest are skipped."), "Cancel the run", () => steer("cancel"));
  return [
    origin
      ? h("a", { class: "button", href: address({ run: origin.run, compare: record.id }) }, "Compare with origin")
      : h("button", { onclick: () => askToCompare(record) }, "Compare"),
    (status === "running" || status === "pending") && atOnce("Pause", "pause"),
    status === "paused" && [atOnce("Resume", "resume"), atOnce("Resume and retry", "resume", '{"retry": true}')],
    !ENDED.has(status) && signals.length > 0 && action("Signal", () => askToSignal(record, signals)),
    !ENDED.has(status) && action("Cancel", cancel),
    (status === "failed" || status === "cancelled") && action("Retry", () => askToRetry(record)),
    action("Fork from here", () => askToFork(record, ...place()), "primary"),
  ];
}
