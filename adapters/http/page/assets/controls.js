// The buttons that pause, resume, signal, migrate, cancel, retry, fork and compare a run.

import { get, post, sendJson } from "./api.js";
import { actionButton, errorParagraph, mutedParagraph } from "./components.js";
import { checkbox, field, openDialog, valuesField } from "./dialog.js";
import { h } from "./dom.js";
import { navigate, pageUrl } from "./navigation.js";
import { isDurable, openSignalDialog, signalSchemas } from "./signals.js";

/** Returns the buttons for a run's latest status. `getSelection` gives `{ position, task }`. */
export function renderControls(run, getSelection) {
  const { status } = run;
  const buttons = [compareButton(run)];
  if (status === "running" || status === "pending") {
    buttons.push(commandButton(run, "Pause", "pause"));
  }
  if (status === "paused") {
    buttons.push(commandButton(run, "Resume", "resume"));
    buttons.push(commandButton(run, "Resume and retry", "resume", '{"retry": true}'));
  }
  if (!run.hasEnded) {
    const takesSignals = signalSchemas(run.definition).size > 0 || isDurable(run.definition);
    if (takesSignals) buttons.push(actionButton("Signal", () => openSignalDialog(run)));
    buttons.push(actionButton("Migrate", () => openMigrateDialog(run)));
    buttons.push(actionButton("Cancel", () => openCancelDialog(run)));
  }
  if (status === "failed" || status === "cancelled") {
    buttons.push(actionButton("Retry", () => openRetryDialog(run)));
  }
  const fork = () => openForkDialog(run, getSelection());
  buttons.push(actionButton("Fork from here", fork, "primary"));
  return buttons;
}

function compareButton(run) {
  const { origin } = run.events[0].data;
  if (!origin) return h("button", { onclick: () => openCompareDialog(run) }, "Compare");
  const href = pageUrl({ run: origin.run, compare: run.id });
  return h("a", { class: "button", href }, "Compare with origin");
}

/** Returns a button that sends a command without asking, and opens a dialog only if that fails. */
function commandButton(run, label, command, body) {
  const sendCommand = () => post(`runs/${run.id}/${command}`, body);
  return actionButton(label, async () => {
    try {
      await sendCommand();
    } catch (error) {
      openDialog({
        title: `${label} did not work`,
        content: h("p", {}, error.message),
        submitLabel: "Try again",
        onSubmit: sendCommand,
      });
    }
  });
}

function openCancelDialog(run) {
  openDialog({
    title: "Cancel this run?",
    content: h("p", {}, "Its running tasks are interrupted, and the rest are skipped."),
    submitLabel: "Cancel the run",
    onSubmit: () => post(`runs/${run.id}/cancel`),
  });
}

function openForkDialog(run, { position, task }) {
  // Each option's value is a member of the request's JSON body.
  const atPosition = { value: `"at": ${position}` };
  const fromTask = { value: `"from": ${JSON.stringify(task)}`, selected: position === run.head };
  const where = h(
    "select",
    {},
    h("option", atPosition, `At position ${position}: keep what had ended`),
    task && h("option", fromTask, `From ${task}: run it again, and all below it`),
  );
  const values = valuesField();
  const note = "This starts a new run, whose tasks really run. This one is not touched.";
  openDialog({
    title: "Fork this run",
    content: [mutedParagraph(note), field("Where", where), values.element],
    submitLabel: "Fork",
    async onSubmit() {
      const newRun = await post(`runs/${run.id}/fork`, `{${where.value}, "set": ${values.text()}}`);
      navigate({ run: newRun.id });
    },
  });
}

function openRetryDialog(run) {
  const values = valuesField();
  const again = checkbox("Even if an equal retry is under way or has completed");
  const note = "A new run repeats what failed or was cancelled, with the same idempotency keys.";
  openDialog({
    title: "Retry this run",
    content: [mutedParagraph(note), values.element, again.element],
    submitLabel: "Retry",
    async onSubmit() {
      const body = `{"set": ${values.text()}, "again": ${again.input.checked}}`;
      const newRun = await post(`runs/${run.id}/retry`, body);
      navigate({ run: newRun.id });
    },
  });
}

async function openMigrateDialog(run) {
  const migrate = (dry_run) =>
    sendJson("POST", `runs/${run.id}/migrate`, { to: run.definition.name, dry_run });
  const describeRefusal = (error) => errorParagraph(error.message);
  const outcome = await migrate(true).then(describeMigration, describeRefusal);
  openDialog({
    title: "Migrate this run",
    content: [mutedParagraph("It goes on under its workflow's current definition."), outcome],
    submitLabel: "Migrate",
    onSubmit: () => migrate(false),
  });
}

function describeMigration(migration) {
  if (migration.definition === migration.from_definition) return h("p", {}, "It does so already.");
  const changes = ["added", "removed", "changed"].filter((kind) => migration[kind].length);
  return changes.map((kind) => h("p", {}, `Tasks ${kind}: ${migration[kind].join(", ")}`));
}

function openCompareDialog(run) {
  const suggestions = h("datalist", { id: "recent" });
  const otherRun = h("input", { list: "recent", required: true, autocomplete: "off" });
  suggestRecentRuns(suggestions, run).catch(() => {}); // The dialog works without suggestions.
  openDialog({
    title: "Compare with another run",
    content: [field("Run", otherRun, "An id, or the start of one."), suggestions],
    submitLabel: "Compare",
    onSubmit: () => navigate({ run: otherRun.value.trim(), compare: run.id }),
  });
}

async function suggestRecentRuns(datalist, run) {
  const page = await get("runs", { workflow: run.definition.name });
  for (const other of page.items) {
    if (other.id !== run.id) datalist.append(h("option", { value: other.id }, other.status));
  }
}
