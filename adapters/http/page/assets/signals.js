// The dialogs that send a signal.

import { get, post, queryString } from "./api.js";
import { field, openDialog } from "./dialog.js";
import { h, setChildren } from "./dom.js";
import { schemaForm } from "./schema-form.js";

/** Opens the form for one wait. It is refused if somebody else has answered meanwhile. */
export function openAnswerDialog({ run, task, signal, prompt, schema }, onSent) {
  const form = schemaForm(schema, "Payload");
  openDialog({
    title: `Answer ${signal}`,
    content: [prompt && h("p", { class: "prompt" }, prompt), form.element],
    submitLabel: "Send",
    async onSubmit() {
      await post(signalPath(run, signal) + queryString({ task }), form.text());
      await onSent();
    },
  });
}

/** Returns the schema of each signal that a definition waits for, by name. */
export function signalSchemas(definition) {
  const waits = Object.values(definition.tasks).flatMap((task) => task.wait_for ?? []);
  const signals = waits.filter((wait) => !wait.event);
  return new Map(signals.map((wait) => [wait.signal ?? wait, wait.schema]));
}

/** Tells whether a definition has a durable function, which may wait for a signal of any name. */
export function isDurable(definition) {
  return Object.values(definition.tasks).some((task) => task.durable);
}

/** Opens the form for any signal of a run, whether or not a task waits for it yet. */
export async function openSignalDialog(run) {
  const { items: waits } = await get(`runs/${run.id}/waiting`);
  const schemas = signalSchemas(run.definition);
  for (const { signal, schema } of waits) schemas.set(signal, schema);
  const options = [...schemas.keys()].map((signal) => h("option", {}, signal));
  const suggestions = isDurable(run.definition) && h("datalist", { id: "signals" }, options);
  const name = suggestions
    ? h("input", { list: "signals", required: true, autocomplete: "off", onchange: showForm })
    : h("select", { onchange: showForm }, options);
  name.value = waits[0]?.signal ?? name.value;
  const payload = h("div", { class: "fields" });
  let form;

  function showForm() {
    const prompt = waits.find(({ signal }) => signal === name.value)?.prompt;
    form = schemaForm(schemas.get(name.value), "Payload");
    setChildren(payload, prompt && h("p", { class: "prompt" }, prompt), form.element);
  }

  showForm();
  openDialog({
    title: "Send a signal",
    content: [field("Signal", name), suggestions, payload],
    submitLabel: "Send",
    onSubmit: () => post(signalPath(run.id, name.value), form.text()),
  });
}

function signalPath(runId, signal) {
  return `runs/${runId}/signals/${encodeURIComponent(signal)}`;
}
