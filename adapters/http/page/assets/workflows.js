// The registered workflows and their limits, with the buttons that pause and override them.

import { get, post, sendJson, startPolling } from "./api.js";
import { actionButton, badge, errorAlert, runLink, tableCard, toolbar } from "./components.js";
import { field, openDialog, textInput } from "./dialog.js";
import { h, renderer, setChildren } from "./dom.js";
import { runsUrl } from "./navigation.js";
import { openStartDialog, renderWelcome } from "./start.js";

// Finding the limits in use takes a scan of the store's keys.
const LIMITS_REFRESH_MS = 10000;
const CLAIMS_SHOWN = 3;

export async function showWorkflows(container, params, signal) {
  const errorMessage = errorAlert();
  const workflowList = h("div");
  const limitList = h("div", { class: "findings" });
  const renderWorkflows = renderer(workflowList, (workflows) => {
    if (!workflows.length) return renderWelcome(workflows);
    const rows = workflows.map((workflow) => workflowRow(workflow, workflows, act));
    return tableCard(["Workflow", "Workers", "Pending", "Running", "Failed", ""], rows);
  });
  const renderLimits = renderer(limitList, (limits) => {
    const rows = limits.map((limit) => limitRow(limit, act, refreshLimits));
    const headings = ["Limit", "At once", "Rate", "Holding", "Waiting", ""];
    return rows.length > 0 && [toolbar(h("h1", {}, "Limits")), tableCard(headings, rows)];
  });
  const refreshWorkflows = async () => renderWorkflows((await get("workflows", {}, signal)).items);
  const refreshLimits = async () => renderLimits((await get("limits", {}, signal)).items);

  async function act(send) {
    try {
      await send();
    } catch (error) {
      setChildren(errorMessage, error.message);
      return;
    }
    setChildren(errorMessage);
    await Promise.all([refreshWorkflows(), refreshLimits()]);
  }

  await Promise.all([
    startPolling(signal, refreshWorkflows),
    startPolling(signal, refreshLimits, LIMITS_REFRESH_MS),
  ]);
  const heading = toolbar(h("h1", {}, "Workflows"));
  const parts = [heading, errorMessage, workflowList, limitList];
  setChildren(container, h("div", { class: "page workflows" }, parts));
}

function workflowRow({ name, description, workers, runs, paused }, workflows, act) {
  const count = (status) => {
    const href = runsUrl({ workflow: name, status });
    return h("a", { href, "data-key": status }, runs[status].toLocaleString());
  };
  const path = `workflows/${encodeURIComponent(name)}/${paused ? "resume" : "pause"}`;
  const toggle = actionButton(paused ? "Resume" : "Pause", () => act(() => post(path)));
  const start = actionButton("Start", () => openStartDialog(workflows, name));
  toggle.dataset.key = "toggle";
  return [
    [h("b", {}, name), h("div", { class: "muted" }, description)],
    paused ? badge("paused", "paused") : workers,
    ...["pending", "running", "failed"].map(count),
    h("div", { class: "buttons" }, start, toggle),
  ];
}

function limitRow(limit, act, onChanged) {
  const path = `limits/${encodeURIComponent(limit.name)}`;
  const change = actionButton("Change", () => openLimitDialog(limit, path, onChanged));
  const reset = actionButton("Reset", () => act(() => sendJson("DELETE", path)));
  const override = limit.overridden && [reset, badge("paused", "overridden")];
  return [
    [h("b", {}, limit.name), limit.per && h("div", { class: "muted" }, `for each ${limit.per}`)],
    limit.concurrency,
    limit.rate,
    renderClaims(limit.holding, limit.holders),
    renderClaims(limit.waiting, limit.waiters),
    h("div", { class: "buttons" }, change, override),
  ];
}

function renderClaims(total, claims) {
  const links = claims.slice(0, CLAIMS_SHOWN).map(({ run }) => h("div", {}, runLink(run)));
  return [total.toLocaleString(), links];
}

function openLimitDialog(limit, path, onChanged) {
  const concurrency = textInput({ type: "number", min: 1, value: limit.concurrency });
  const rate = textInput({ value: limit.rate });
  openDialog({
    title: `Override ${limit.name}`,
    content: [field("At once", concurrency), field("Rate", rate, "Such as 10/s or 500/hour.")],
    submitLabel: "Override",
    async onSubmit() {
      const bounds = { concurrency: concurrency.valueAsNumber || null, rate: rate.value || null };
      await sendJson("PUT", path, bounds);
      await onChanged();
    },
  });
}
