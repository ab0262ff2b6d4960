// The list of runs: its filters, its groups, what its runs have in common, and actions on them.

import { get, startPolling } from "./api.js";
import { renderBulkActions } from "./bulk.js";
import {
  actionButton,
  emptyState,
  errorParagraph,
  mutedParagraph,
  runLink,
  spacer,
  statusBadge,
  tableCard,
  tagLinks,
  timeAgo,
  toolbar,
} from "./components.js";
import { field, openDialog, textInput } from "./dialog.js";
import { h, renderer, setChildren } from "./dom.js";
import { readFilters, renderActiveFilters, renderFilterForm } from "./filters.js";
import { formatElapsed, MINUTE_MS, pluralise } from "./format.js";
import { GROUPINGS, renderFindings, renderGroups } from "./groups.js";
import { navigate, pageUrl, runsUrl } from "./navigation.js";
import { openStartDialog, renderWelcome, workflowOptions } from "./start.js";

const STATUSES = ["pending", "running", "paused", "completed", "failed", "cancelled"];
const ASK_FOR_KEY = "…";

export async function showRuns(container, params, signal) {
  const { items: workflows } = await get("workflows", {}, signal);
  const list = new RunList(workflows, params, signal);
  await list.load();
  setChildren(container, list.element);
}

class RunList {
  #workflows;
  #signal;
  #filters = readFilters();
  /** The parts of the address that stay when a filter changes. */
  #mode;
  #cursor;
  #selected = new Set();
  #counts = {};
  #statusChips = h("nav", { class: "chips", "aria-label": "Status" });
  #summary = h("b");
  #actions = h("div", { class: "buttons" });
  #findings = h("div", { class: "findings", role: "region", "aria-label": "In common" });
  #content = h("div");

  constructor(workflows, params, signal) {
    this.#workflows = workflows;
    this.#signal = signal;
    this.#mode = { group_by: params.group_by, why: params.why };
    this.#cursor = params.cursor;
    const form = renderFilterForm(this.#filters, this.#mode);
    const active = h("div", { class: "chips" }, renderActiveFilters(this.#filters, this.#mode));
    const tools = toolbar(this.#summary, this.#renderModes(), spacer(), this.#actions);
    const parts = [this.#statusChips, active, form, tools, this.#findings, this.#content];
    this.element = h("div", { class: "page" }, this.#renderHeading(form), parts);
  }

  /** Loads the runs, and keeps them up to date. A bad filter is shown, so that it can be mended. */
  async load() {
    const signal = this.#signal;
    try {
      await Promise.all([
        startPolling(signal, this.#countsRefresher()),
        startPolling(signal, this.#contentRefresher()),
      ]);
    } catch (error) {
      if (error.status !== 422) throw error;
      setChildren(this.#content, errorParagraph(error.message));
      return;
    }
    if (this.#mode.why) this.#loadFindings();
  }

  #url(changes) {
    return runsUrl({ ...this.#filters, ...this.#mode, ...changes });
  }

  #go(changes) {
    navigate({ view: "runs", ...this.#filters, ...this.#mode, ...changes });
  }

  #renderHeading(form) {
    const [chosen] = this.#filters.workflow?.length === 1 ? this.#filters.workflow : [];
    const names = new Set([...this.#workflows.map(({ name }) => name), chosen].filter(Boolean));
    const menu = h(
      "select",
      { "aria-label": "Workflow", onchange: (event) => this.#go({ workflow: event.target.value }) },
      h("option", { value: "" }, "All workflows"),
      workflowOptions([...names], chosen),
    );
    form.hidden = true;
    const toggle = h("button", { "aria-expanded": "false", onclick: toggleForm }, "Filter");

    function toggleForm() {
      form.hidden = !form.hidden;
      toggle.setAttribute("aria-expanded", !form.hidden);
      if (!form.hidden) form.elements[0].focus();
    }

    const start = () => openStartDialog(this.#workflows, chosen);
    const startButton = this.#workflows.length > 0 && actionButton("Start a run", start, "primary");
    return toolbar(h("h1", {}, "Runs"), spacer(), menu, toggle, startButton);
  }

  #renderModes() {
    const { group_by, why } = this.#mode;
    const choose = ({ target }) => {
      if (target.value !== ASK_FOR_KEY) return this.#go({ group_by: target.value });
      target.value = group_by ?? "";
      const key = textInput({ required: true });
      openDialog({
        title: "Group by a tag or an input",
        content: field("Name", key, "A tag, or a key at the top of the input."),
        submitLabel: "Group",
        onSubmit: () => this.#go({ group_by: key.value }),
      });
    };
    const groupings = [...new Set([...GROUPINGS, group_by].filter(Boolean))];
    const menu = h(
      "select",
      { "aria-label": "Group by", onchange: choose },
      h("option", { value: "" }, "Not grouped"),
      groupings.map((by) => h("option", { value: by, selected: by === group_by }, `By ${by}`)),
      h("option", { value: ASK_FOR_KEY }, "By a tag or an input…"),
    );
    const onclick = () => this.#go({ why: why ? null : 1 });
    const attributes = { "aria-pressed": String(Boolean(why)), onclick };
    return [menu, h("button", attributes, "What do these have in common?")];
  }

  #countsRefresher() {
    const { status, ...others } = this.#filters;
    const render = renderer(this.#statusChips, (counts) => this.#renderStatusChips(counts));
    // The counts that come with a page cost the server nothing, but heed only the workflow.
    const isPlain = Object.keys(others).every((name) => name === "workflow");
    return async () => {
      const query = isPlain ? { limit: 1 } : { group_by: "status" };
      const reply = await get("runs", { ...others, ...query }, this.#signal);
      const pairs = reply.items.map(({ group, count }) => [group, count]);
      this.#counts = isPlain ? reply.counts : Object.fromEntries(pairs);
      render(this.#counts);
      this.#updateActions();
    };
  }

  #contentRefresher() {
    const { group_by } = this.#mode;
    const filters = this.#filters;
    const render = renderer(this.#content, (reply) => {
      return group_by ? renderGroups(reply, group_by, filters) : this.#renderPage(reply);
    });
    return async () => {
      const query = group_by ? { group_by, limit: 100 } : { cursor: this.#cursor };
      const { items, next, total } = await get("runs", { ...filters, ...query }, this.#signal);
      // The minute is part of what is rendered, since the ages change with it.
      render({ items, next, total }, Math.floor(Date.now() / MINUTE_MS));
    };
  }

  async #loadFindings() {
    setChildren(this.#findings, mutedParagraph("Comparing them with the other runs…"));
    try {
      const findings = await get("why", this.#filters, this.#signal);
      setChildren(this.#findings, renderFindings(findings, this.#filters));
    } catch (error) {
      setChildren(this.#findings, errorParagraph(error.message));
    }
  }

  #updateActions() {
    const wanted = this.#filters.status ?? STATUSES;
    const present = STATUSES.filter((status) => wanted.includes(status) && this.#counts[status]);
    const total = present.reduce((sum, status) => sum + this.#counts[status], 0);
    const selected = [...this.#selected];
    const selection = selected.length ? `, ${selected.length.toLocaleString()} selected` : "";
    setChildren(this.#summary, pluralise(total, "run") + selection);
    this.#renderActions(present, selected);
  }

  #renderActions = renderer(this.#actions, (statuses, selected) => {
    return renderBulkActions(this.#filters, statuses, selected);
  });

  #renderStatusChips(counts) {
    const chosen = this.#filters.status ?? [undefined];
    const chip = (label, status, count = 0) => {
      const attributes = {
        href: this.#url({ status }),
        "aria-current": chosen.includes(status) && "true",
        "data-key": label,
        class: count ? "" : "none",
      };
      return h("a", attributes, label, h("b", {}, count.toLocaleString()));
    };
    const total = Object.values(counts).reduce((sum, count) => sum + count, 0);
    return [chip("all", undefined, total), STATUSES.map((one) => chip(one, one, counts[one]))];
  }

  #renderPage({ items, next }) {
    if (!items.length) {
      const isFiltered = this.#cursor || Object.keys(this.#filters).length;
      if (!isFiltered) return renderWelcome(this.#workflows);
      return emptyState("No run matches", h("a", { href: runsUrl() }, "Show all runs"));
    }
    const pager = h(
      "p",
      { class: "pager" },
      this.#cursor && h("a", { href: this.#url({}) }, "← Newest"),
      next && h("a", { href: this.#url({ cursor: next }) }, "Older →"),
    );
    const headings = ["", "Run", "Workflow", "Status", "Created", "Took", "Key and tags"];
    const rows = items.map((run) => this.#runRow(run));
    return h("div", { class: "run-list" }, tableCard(headings, rows), pager);
  }

  #runRow(run) {
    const onchange = ({ target }) => {
      this.#selected[target.checked ? "add" : "delete"](run.id);
      this.#updateActions();
    };
    const checked = this.#selected.has(run.id);
    const key = run.key ? h("bdi", {}, run.key) : run.parent && ["child of ", runLink(run.parent)];
    return [
      h("input", { type: "checkbox", "aria-label": `Select ${run.id}`, checked, onchange }),
      runLink(run.id),
      h("a", { class: "plain", href: pageUrl({ run: run.id }), tabindex: -1 }, run.workflow),
      statusBadge(run.status),
      timeAgo(run.created_at),
      run.ended_at && formatElapsed(run.created_at, run.ended_at),
      [key, " ", tagLinks(run.tags)],
    ];
  }
}
