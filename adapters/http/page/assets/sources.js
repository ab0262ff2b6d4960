// The list of sources, with buttons to fire, backfill, enable and disable them.

import { get, post, sendJson, startPolling } from "./api.js";
import {
  actionButton,
  badge,
  emptyStateWithExample,
  errorAlert,
  runLink,
  tableCard,
  toolbar,
} from "./components.js";
import { field, openDialog, textInput } from "./dialog.js";
import { h, renderer, setChildren } from "./dom.js";
import { runsUrl } from "./navigation.js";

const HEADINGS = ["Source", "Workflow", "State", "Next", "Waiting", "Last run", ""];

export async function showSources(container, params, signal) {
  const content = h("div");
  const errorMessage = errorAlert();
  const render = renderer(content, (sources) => {
    const rows = sources.map((source) => sourceRow(source, renderButtons(source)));
    return rows.length ? tableCard(HEADINGS, rows) : renderNoSources();
  });
  const refresh = async () => render((await get("sources", {}, signal)).items);

  function renderButtons(source) {
    if (!source.enabled) return actionButton("Enable", () => sendCommand(source, "enable"));
    return [
      actionButton("Fire", () => openFireDialog(source, refresh)),
      source.type === "cron" && actionButton("Backfill", () => openBackfillDialog(source, refresh)),
      actionButton("Disable", () => sendCommand(source, "disable")),
    ];
  }

  async function sendCommand(source, command) {
    try {
      await post(`${sourcePath(source)}/${command}`);
    } catch (error) {
      setChildren(errorMessage, error.message);
      return;
    }
    await refresh();
  }

  await startPolling(signal, refresh);
  const heading = toolbar(h("h1", {}, "Sources"));
  setChildren(container, h("div", { class: "page" }, heading, errorMessage, content));
}

function sourcePath(source) {
  return `sources/${encodeURIComponent(source.name)}`;
}

function sourceRow(source, buttons) {
  return [
    [h("b", {}, source.name), h("div", { class: "muted" }, source.type)],
    h("a", { href: runsUrl({ workflow: source.workflow }) }, source.workflow),
    [sourceBadge(source), h("div", { class: "error-message" }, source.last_error)],
    source.next_time && new Date(source.next_time).toLocaleString(),
    source.waiting > 0 && source.waiting,
    source.last_run && runLink(source.last_run),
    h("div", { class: "buttons" }, buttons),
  ];
}

function sourceBadge(source) {
  if (!source.enabled) return badge("pending", "disabled");
  if (source.last_error) return badge("failed", "failing");
  return badge("completed", "enabled");
}

function renderNoSources() {
  return emptyStateWithExample(
    "No sources yet",
    "Add one to workflow.yaml, and start the server again:",
    'sources: {nightly: {workflow: orders, trigger: {type: cron, expression: "0 9 * * *"}}}',
  );
}

function openFireDialog(source, onFired) {
  const title = h("input", { autocomplete: "off", placeholder: "Manual trigger" });
  openDialog({
    title: "Fire this source",
    content: field("Title", title),
    submitLabel: "Fire",
    async onSubmit() {
      await post(`${sourcePath(source)}/fire`, JSON.stringify({ title: title.value }));
      await onFired();
    },
  });
}

function openBackfillDialog(source, onAdded) {
  const from = textInput({ required: true });
  const to = textInput({ required: true, value: "0s" });
  const hint = "A time in UTC, such as 2030-01-02 15:00, or 2d before now.";
  openDialog({
    title: "Start the runs of past times",
    content: [field("From", from, hint), field("To", to, "A time that has had its run gets none.")],
    submitLabel: "Backfill",
    async onSubmit() {
      await sendJson("POST", `${sourcePath(source)}/backfill`, { from: from.value, to: to.value });
      await onAdded();
    },
  });
}
