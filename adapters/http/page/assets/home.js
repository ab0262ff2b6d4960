// The home view, which answers "is all well?". Each figure leads to its runs.

import { get, keepPolling, startPolling } from "./api.js";
import { barChart, timeAxis } from "./chart.js";
import {
  badge,
  errorParagraph,
  findingRow,
  mutedParagraph,
  shareBar,
  spacer,
  table,
  toolbar,
} from "./components.js";
import { h, renderer } from "./dom.js";
import { formatDuration, formatShare, PERIOD_MS, pluralise, SECOND_MS } from "./format.js";
import { pageUrl, runsUrl } from "./navigation.js";
import { renderWelcome } from "./start.js";

const SPANS = {
  "1h": { label: "Hour", by: "minute", bars: 60 },
  "24h": { label: "Day", by: "hour", bars: 24 },
  "30d": { label: "Month", by: "day", bars: 30 },
};
const DEFAULT_SPAN = "24h";
const REFRESH_MS = 5000;
const SLOW_REFRESH_MS = 30000;
const ERROR_GROUPS = 6;
const TASKS_PER_WORKFLOW = 4;

export async function showHome(container, params, signal) {
  const since = Object.hasOwn(SPANS, params.span) ? params.span : DEFAULT_SPAN;
  const read = (path, query) => get(path, query, signal);
  const tiles = h("div", { class: "tiles" });
  const charts = h("div", { class: "card charts" });
  const errors = h("div");
  const backlog = h("div");
  const renderTilesWith = renderer(tiles, renderTiles);
  const renderChartsWith = renderer(charts, renderCharts);
  const renderErrorsWith = renderer(errors, renderErrors);
  const renderBacklogWith = renderer(backlog, renderBacklog);
  const durations = slowPart(signal, () => read("durations", { since }), renderDurations, since);
  const dashboard = h(
    "div",
    { class: "page" },
    toolbar(h("h1", {}, "Home"), spacer(), renderSpans(since)),
    tiles,
    charts,
    h(
      "div",
      { class: "panels" },
      panel("Largest errors, not yet retried", errors),
      panel("Backlog", backlog),
      panel("Durations", durations),
      panel("Doctor", slowPart(signal, () => read("doctor"), renderChecks)),
    ),
  );
  const showPage = renderer(container, (welcome) => (welcome ? renderWelcome(welcome) : dashboard));

  async function refresh() {
    const { by } = SPANS[since];
    const failures = { since, status: "failed" };
    const [page, workflows, all, failed, groups, queues, workers, waiting] = await Promise.all([
      read("runs", { limit: 1 }),
      read("workflows"),
      read("runs", { since, group_by: by }),
      read("runs", { ...failures, group_by: by }),
      read("runs", { ...failures, unresolved: true, group_by: "error", limit: ERROR_GROUPS }),
      read("backlog"),
      read("workers"),
      read("waiting", { limit: 20 }),
    ]);
    const totals = { runs: sumOf(all.items), failed: sumOf(failed.items) };
    const inbox = `${waiting.items.length}${waiting.next ? "+" : ""}`;
    renderTilesWith(totals, page.counts, inbox, workers.items, since);
    renderChartsWith(all.items, failed.items, startsOfBars(since), since);
    renderErrorsWith(groups, since);
    renderBacklogWith(queues.items, workflows.items);
    showPage(page.items.length ? null : workflows.items);
  }

  await startPolling(signal, refresh, REFRESH_MS);
}

function sumOf(groups) {
  return groups.reduce((sum, { count }) => sum + count, 0);
}

function panel(title, content) {
  return h("section", { class: "card", "aria-label": title }, h("h3", {}, title), content);
}

/** Returns an element for what is costly to load. The rest of the view does not wait for it. */
function slowPart(signal, load, render, ...details) {
  const element = h("div", {}, mutedParagraph("Loading…"));
  const show = renderer(element, (reply, problem) => {
    return problem ? errorParagraph(problem) : render(reply, ...details);
  });
  const refresh = () => load().then(show, (error) => show(null, error.message));
  refresh();
  keepPolling(signal, refresh, SLOW_REFRESH_MS);
  return element;
}

function renderSpans(since) {
  const links = Object.entries(SPANS).map(([span, { label }]) => {
    const href = pageUrl({ span: span === DEFAULT_SPAN ? null : span });
    return h("a", { href, "aria-current": span === since && "true" }, label);
  });
  return h("nav", { class: "chips", "aria-label": "Time span" }, links);
}

function renderTiles({ runs, failed }, counts, inbox, workers, since) {
  const tile = (label, figure, href, note, colour = "") =>
    h(
      "a",
      { class: `card tile ${colour}`, href, "data-key": label },
      h("small", {}, label),
      h("b", {}, figure.toLocaleString()),
      h("small", {}, note),
    );
  const slots = workers.reduce((sum, { concurrency }) => sum + concurrency, 0);
  const failedShare = `${formatShare(runs ? failed / runs : 0)} of the runs`;
  const countOf = (status) => `${counts[status].toLocaleString()} ${status}`;
  const queued = `${countOf("pending")}, ${countOf("paused")}`;
  const failedUrl = runsUrl({ since, status: "failed" });
  const workersUrl = pageUrl({ view: "workers" });
  return [
    tile("Runs", runs, runsUrl({ since }), `in the last ${SPANS[since].label.toLowerCase()}`),
    tile("Failed", failed, failedUrl, failedShare, failed ? "failed" : ""),
    tile("Running", counts.running, runsUrl({ status: "running" }), queued),
    tile("Inbox", inbox, pageUrl({ view: "inbox" }), "waiting for a signal"),
    tile("Workers", workers.length, workersUrl, pluralise(slots, "slot"), slots ? "" : "paused"),
  ];
}

function startsOfBars(since) {
  const { by, bars } = SPANS[since];
  const current = Math.floor(Date.now() / PERIOD_MS[by]);
  return Array.from({ length: bars + 1 }, (_, index) => (current - bars + index) * PERIOD_MS[by]);
}

/** Failures have a scale of their own, since a spike of them may be a hair of all runs. */
function renderCharts(all, failed, starts, since) {
  const { by } = SPANS[since];
  const shared = { starts, periodMs: PERIOD_MS[by] };
  const filters = { status: "failed" };
  return [
    barChart({ title: `Runs by ${by}`, noun: "run", groups: all, filters: {}, ...shared }),
    barChart({ title: `Failures by ${by}`, noun: "failure", groups: failed, filters, ...shared }),
    timeAxis(starts),
  ];
}

function renderErrors({ items }, since) {
  if (!items.length) return mutedParagraph("There are none.");
  const rows = items.map(({ group, count }) => {
    const href = runsUrl({ status: "failed", error: group, since, unresolved: true });
    const link = h("a", { href }, group ?? "(unknown)");
    return [link, count.toLocaleString(), shareBar(count / items[0].count, "failed")];
  });
  return h("div", { class: "groups" }, table(null, rows));
}

function renderBacklog(queues, workflows) {
  const paused = new Set(workflows.filter((one) => one.paused).map(({ name }) => name));
  const rows = queues
    .filter(({ workflow, queue, depth }) => depth || (!queue && paused.has(workflow)))
    .map(({ workflow, queue, depth, age }) => [
      [
        h("a", { href: runsUrl({ workflow, status: ["pending", "running"] }) }, workflow),
        queue && h("span", { class: "muted" }, ` in ${queue}`),
        paused.has(workflow) && [" ", badge("paused", "paused")],
      ],
      depth.toLocaleString(),
      depth > 0 && formatDuration(age * SECOND_MS),
    ]);
  if (!rows.length) return mutedParagraph("No work waits for a worker.");
  return table(["Workflow", "Runs", "Longest wait"], rows);
}

function renderDurations({ items }, since) {
  if (!items.length) return mutedParagraph("No run has completed in this time.");
  const byWorkflow = Map.groupBy(items, ({ workflow }) => workflow);
  const shown = [...byWorkflow.values()].flatMap((rows) => rows.slice(0, 1 + TASKS_PER_WORKFLOW));
  const rows = shown.map(({ workflow, task, samples, p50, p95, p99 }) => {
    const href = runsUrl({ workflow, status: "completed", since });
    const title = `From the newest ${pluralise(samples, task ? "attempt" : "run")}`;
    const link = h("a", { href, title, class: task ? "plain indented" : "" }, task ?? workflow);
    return [link, ...[p50, p95, p99].map((seconds) => formatDuration(seconds * SECOND_MS))];
  });
  return h("div", { class: "figures" }, table(["", "Median", "95%", "99%"], rows));
}

function renderChecks({ checks }) {
  const notable = checks.filter(({ level }) => level !== "ok");
  const passed = pluralise(checks.length - notable.length, "check");
  const link = h("a", { href: pageUrl({ view: "workers" }) }, `${passed} passed.`);
  return [notable.length > 0 && table(null, notable.map(findingRow)), h("p", {}, link)];
}
