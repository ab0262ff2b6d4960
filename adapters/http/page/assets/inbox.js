// The inbox: the tasks that wait for a signal, each with a form to answer it.

import { get, startPolling } from "./api.js";
import {
  actionButton,
  emptyStateWithExample,
  runLink,
  spacer,
  timeAgo,
  toolbar,
} from "./components.js";
import { h, renderer, setChildren } from "./dom.js";
import { readFilters } from "./filters.js";
import { formatDuration, MINUTE_MS } from "./format.js";
import { pageUrl } from "./navigation.js";
import { openAnswerDialog } from "./signals.js";

export async function showInbox(container, { cursor }, signal) {
  const filters = readFilters();
  const content = h("div", { class: "findings" });
  const render = renderer(content, ({ items, next }) => {
    const urlOf = (other) => pageUrl({ view: "inbox", ...filters, cursor: other });
    const pager = h(
      "p",
      { class: "pager" },
      cursor && h("a", { href: urlOf(null) }, "← Newest"),
      next && h("a", { href: urlOf(next) }, "Older →"),
    );
    return [items.length ? items.map((wait) => renderWait(wait, refresh)) : renderEmpty(), pager];
  });

  async function refresh() {
    const page = await get("waiting", { ...filters, cursor }, signal);
    render(page, Math.floor(Date.now() / MINUTE_MS));
  }

  await startPolling(signal, refresh);
  setChildren(container, h("div", { class: "page" }, toolbar(h("h1", {}, "Inbox")), content));
}

function renderWait(wait, onAnswered) {
  const { run, workflow, key, task, signal, prompt, since, deadline } = wait;
  const details = h(
    "p",
    { class: "muted" },
    `${workflow} `,
    runLink(run),
    key && [" · ", h("bdi", {}, key)],
    ` · ${task} · asked `,
    timeAgo(since),
    deadline && [" · ", renderDeadline(deadline)],
  );
  const question = h("p", { class: "prompt" }, prompt ?? `Waiting for ${signal}`);
  const answer = actionButton("Answer", () => openAnswerDialog(wait, onAnswered), "primary");
  const attributes = { class: "card wait", "data-key": `${run} ${task}` };
  return h("article", attributes, h("div", {}, question, details), spacer(), answer);
}

function renderDeadline(deadline) {
  const leftMs = Date.parse(deadline) - Date.now();
  const text = leftMs > 0 ? `${formatDuration(leftMs)} left` : "overdue";
  return h("time", { datetime: deadline, title: deadline }, text);
}

function renderEmpty() {
  return emptyStateWithExample(
    "Nothing awaits an answer",
    "A task like this one shows up here while it waits:",
    'review: {wait_for: {signal: approval, prompt: "Refund {{total}}?"}}',
  );
}
