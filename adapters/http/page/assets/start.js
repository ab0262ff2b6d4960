// The dialog that starts a run, and the welcome that a namespace without runs shows.

import { get, post } from "./api.js";
import { actionButton, emptyState, emptyStateWithExample, errorParagraph } from "./components.js";
import { field, objectText, openDialog, textInput } from "./dialog.js";
import { h, setChildren } from "./dom.js";
import { pluralise } from "./format.js";
import { navigate } from "./navigation.js";
import { schemaForm } from "./schema-form.js";

export function workflowOptions(names, selectedName) {
  return names.map((name) => h("option", { selected: name === selectedName }, name));
}

export function renderWelcome(workflows) {
  if (!workflows.length) {
    return emptyStateWithExample(
      "No workflow is registered yet",
      "Give the server a workflow file, or start a worker on one:",
      "wakeline serve orders.yaml",
    );
  }
  const advice =
    "Start one. Then drag the slider to travel through it, and click a task to ask why.";
  const cards = workflows.map((workflow) => renderWorkflowCard(workflow, workflows));
  return emptyState("No runs yet", h("p", {}, advice), h("div", { class: "cards" }, cards));
}

function renderWorkflowCard({ name, description, tasks, workers }, workflows) {
  return h(
    "article",
    { class: "card" },
    h("h3", {}, name),
    h("p", {}, description),
    h("small", {}, `${pluralise(tasks, "task")} · ${pluralise(workers, "worker")}`),
    actionButton(`Start ${name}`, () => openStartDialog(workflows, name), "primary"),
  );
}

export async function openStartDialog(workflows, selectedName) {
  const names = workflows.map(({ name }) => name);
  const workflow = h("select", { onchange: showForm }, workflowOptions(names, selectedName));
  const input = h("div");
  const key = textInput();
  const tags = textInput();
  let form;

  async function showForm() {
    const name = workflow.value;
    form = null;
    try {
      const definition = await get(`workflows/${encodeURIComponent(name)}`);
      if (name !== workflow.value) return;
      form = schemaForm(definition.input, "Input");
      setChildren(input, form.element);
    } catch (error) {
      setChildren(input, errorParagraph(error.message));
    }
  }

  await showForm();
  openDialog({
    title: "Start a run",
    content: [
      field("Workflow", workflow),
      input,
      field("Key", key, "Optional. A repeat with the same key gives the same run."),
      field("Tags", tags, "Optional, such as shop=eu, plan=trial"),
    ],
    submitLabel: "Start",
    async onSubmit() {
      if (!form) throw new Error("The workflow's form has not been loaded.");
      const body = objectText({
        workflow: JSON.stringify(workflow.value),
        input: form.text(),
        tags: JSON.stringify(parseTags(tags.value)),
      });
      const headers = key.value ? { "Idempotency-Key": encodeHeader(key.value) } : {};
      const run = await post("runs", body, headers);
      navigate({ run: run.id });
    },
  });
}

function parseTags(text) {
  const pairs = text.split(",").filter((pair) => pair.trim());
  const entries = pairs.map((pair) => {
    const [name, ...value] = pair.trim().split("=");
    if (!value.length) throw new Error(`A tag is written as KEY=VALUE, not as "${name}".`);
    return [name, value.join("=")];
  });
  return Object.fromEntries(entries);
}

/** Returns a character for each UTF-8 byte, because `fetch` sends a header as Latin-1. */
function encodeHeader(text) {
  return String.fromCharCode(...new TextEncoder().encode(text));
}
