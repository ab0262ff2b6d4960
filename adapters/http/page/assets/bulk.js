// The buttons and the dialog that act on all runs of a list, or on the selected ones.

import { post, queryString, sendJson } from "./api.js";
import { actionButton, errorParagraph, runLink, statusBadge, table } from "./components.js";
import {
  field,
  jsonText,
  jsonTextarea,
  objectText,
  openDialog,
  textInput,
  valuesField,
} from "./dialog.js";
import { h } from "./dom.js";
import { pluralise } from "./format.js";
import { navigate } from "./navigation.js";

const UNFINISHED = ["pending", "running", "paused"];

// For each action: the statuses that it is for, what it does, and the fields of its options.
const ACTIONS = {
  retry: {
    statuses: ["failed", "cancelled"],
    note: "Each gets a new run that repeats what went wrong, with the same idempotency keys.",
    fields: retryFields,
  },
  pause: { statuses: ["pending", "running"], note: "Their running tasks finish." },
  resume: { statuses: ["paused"], note: "Workers go on with them." },
  signal: { statuses: UNFINISHED, note: "Each gets the signal once.", fields: signalFields },
  migrate: { statuses: UNFINISHED, note: "They go on under the workflow's current definition." },
  cancel: { statuses: UNFINISHED, note: "Their running tasks are interrupted." },
  erase: {
    statuses: ["completed", "failed", "cancelled"],
    note: "Their data and their children's goes for good. Their ids and times remain.",
    fields: eraseFields,
  },
};

/**
 * Returns the buttons for the `selected` ids or, if there are none, for all that match.
 * A list with no filter has none, so that no slip acts on every run there is.
 */
export function renderBulkActions(filters, statuses, selected) {
  if (!selected.length && !Object.keys(filters).length) return null;
  const applies = ([action, { statuses: own }]) =>
    own.some((status) => statuses.includes(status)) &&
    (action !== "migrate" || filters.workflow?.length === 1);
  return Object.entries(ACTIONS)
    .filter(applies)
    .map(([action]) => {
      const label = `${capitalised(action)} ${selected.length ? "selected" : "all"}`;
      const button = actionButton(label, () => openBulkDialog(action, filters, selected));
      button.dataset.key = action;
      return button;
    });
}

async function openBulkDialog(action, filters, selected) {
  const { note, fields = () => ({}) } = ACTIONS[action];
  const own = fields(filters);
  const rate = textInput();
  const fixed = {
    runs: selected.length ? selected : null,
    to: action === "migrate" ? filters.workflow[0] : null,
  };
  const pathFor = (changes) => `bulk/${action}${queryString({ ...filters, ...changes })}`;
  const dryRun = sendJson("POST", pathFor({}), { ...fixed, ...own.forPreview, dry_run: true });
  const preview = await dryRun.catch((error) => ({ runs: 0, examples: [], error }));
  const rows = preview.examples.map((run) => [runLink(run.id), statusBadge(run.status), run.key]);

  async function start() {
    if (!preview.runs) throw new Error("There is nothing to do.");
    // Runs that have been created since the dialog opened are left out.
    const until = new Date(Date.parse(preview.examples[0].created_at) + 1).toISOString();
    const body = objectText({
      runs: JSON.stringify(fixed.runs),
      to: JSON.stringify(fixed.to),
      rate: JSON.stringify(rate.value.trim() || null),
      ...own.texts?.(),
    });
    const { id } = await post(pathFor({ until }), body);
    if (!id) throw new Error("None of them is left to act on.");
    navigate({ run: id });
  }

  openDialog({
    title: `${capitalised(action)} ${pluralise(preview.runs, "run")}?`,
    content: [
      preview.error ? errorParagraph(preview.error.message) : h("p", { class: "muted" }, note),
      rows.length > 0 && h("div", { class: "examples" }, table(null, rows)),
      own.elements,
      field("Rate", rate, "Optional, such as 50/s."),
    ],
    submitLabel: `${capitalised(action)} ${pluralise(preview.runs, "run")}`,
    onSubmit: start,
  });
}

function retryFields() {
  const values = valuesField();
  return { elements: values.element, texts: () => ({ set: values.text() }) };
}

function signalFields(filters) {
  const name = textInput({ required: true, value: filters.waiting_for?.[0] });
  const payload = jsonTextarea("{}");
  return {
    elements: [field("Signal", name), field("Payload", payload, "As JSON.")],
    forPreview: { signal: "-" },
    texts: () => ({
      signal: JSON.stringify(name.value),
      payload: jsonText(payload, "The payload"),
    }),
  };
}

function eraseFields() {
  const reason = textInput({ required: true });
  return {
    elements: field("Reason", reason, "It is kept for good."),
    forPreview: { reason: "-" },
    texts: () => ({ reason: JSON.stringify(reason.value) }),
  };
}

function capitalised(word) {
  return word[0].toUpperCase() + word.slice(1);
}
