// The list of runs, and the dialog that starts one.

import { get, post, startPolling } from "./api.js";
import {
  actionButton,
  emptyState,
  emptyStateWithExample,
  runLink,
  spacer,
  statusBadge,
  tableCard,
  timeAgo,
  toolbar,
} from "./components.js";
import { field, jsonObjectText, jsonTextarea, openDialog } from "./dialog.js";
import { h, setChildren } from "./dom.js";
import { formatElapsed, MINUTE_MS, pluralise } from "./format.js";
import { navigate, pageUrl } from "./navigation.js";

export async function showRuns(container, params, signal) {
  const { workflow, status, cursor } = params;
  const { items: workflows } = await get("workflows", {}, signal);
  const filters = h("nav", { class: "chips", "aria-label": "Status" });
  const content = h("div");
  let renderedKey = "";

  async function refresh() {
    const page = await get("runs", { workflow, status, cursor }, signal);
    // Rendering takes away the keyboard's focus, so unchanged runs are rendered only once a
    // minute, to update their ages.
    const key = JSON.stringify([page, Math.floor(Date.now() / MINUTE_MS)]);
    if (key === renderedKey) return;
    renderedKey = key;

    const total = Object.values(page.counts).reduce((sum, count) => sum + count);
    setChildren(filters, total > 0 && renderStatusFilters(page.counts, total, params));
    setChildren(content, total || workflow ? renderPage(page, params) : renderWelcome(workflows));
  }

  await startPolling(signal, refresh);
  const heading = renderHeading(workflows, params);
  setChildren(container, h("div", { class: "page" }, heading, filters, content));
}

function renderHeading(workflows, { workflow, status }) {
  const workflowMenu = h(
    "select",
    {
      "aria-label": "Workflow",
      onchange: (event) => navigate({ workflow: event.target.value, status }),
    },
    h("option", { value: "" }, "All workflows"),
    workflowOptions(workflows, workflow),
  );
  const start = () => openStartDialog(workflows, workflow);
  const controls = [workflowMenu, actionButton("Start a run", start, "primary")];
  return toolbar(h("h1", {}, "Runs"), spacer(), workflows.length > 0 && controls);
}

function workflowOptions(workflows, selectedName) {
  return workflows.map(({ name }) => h("option", { selected: name === selectedName }, name));
}

function renderStatusFilters(counts, total, params) {
  function chip(label, status, count) {
    const attributes = {
      href: pageUrl({ workflow: params.workflow, status }),
      "aria-current": status === params.status && "true",
    };
    return h("a", attributes, label, h("b", {}, count.toLocaleString()));
  }

  const statusChips = Object.entries(counts).map(([status, count]) => chip(status, status, count));
  return [chip("all", undefined, total), statusChips];
}

function renderPage(page, { workflow, status, cursor }) {
  const newestUrl = pageUrl({ workflow, status });
  const olderUrl = pageUrl({ workflow, status, cursor: page.next });
  const pager = h(
    "p",
    { class: "pager" },
    cursor && h("a", { href: newestUrl }, "← Newest"),
    page.next && h("a", { href: olderUrl }, "Older →"),
  );
  return [renderTable(page.items), pager];
}

function renderTable(runs) {
  if (!runs.length) return emptyState("No run matches", h("a", { href: "/" }, "Show all runs"));
  const rows = runs.map((run) => [
    runLink(run.id),
    h("a", { class: "plain", href: pageUrl({ run: run.id }), tabindex: -1 }, run.workflow),
    statusBadge(run.status),
    timeAgo(run.created_at),
    run.ended_at && formatElapsed(run.created_at, run.ended_at),
    run.key ?? (run.parent && ["child of ", runLink(run.parent)]),
  ]);
  return tableCard(["Run", "Workflow", "Status", "Created", "Took", "Key"], rows);
}

function renderWelcome(workflows) {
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

function openStartDialog(workflows, selectedName) {
  const workflow = h("select", {}, workflowOptions(workflows, selectedName));
  const input = jsonTextarea("{}", 5);
  const key = h("input", { autocomplete: "off" });
  openDialog({
    title: "Start a run",
    content: [
      field("Workflow", workflow),
      field("Input", input, "A JSON object. It may be left empty."),
      field("Key", key, "Optional. A repeat with the same key gives the same run."),
    ],
    submitLabel: "Start",
    async onSubmit() {
      const inputText = jsonObjectText(input, "The input");
      const body = `{"workflow": ${JSON.stringify(workflow.value)}, "input": ${inputText}}`;
      const headers = key.value ? { "Idempotency-Key": encodeHeader(key.value) } : {};
      const run = await post("runs", body, headers);
      navigate({ run: run.id });
    },
  });
}

/** Returns a character for each UTF-8 byte, because `fetch` sends a header as Latin-1. */
function encodeHeader(text) {
  return String.fromCharCode(...new TextEncoder().encode(text));
}
