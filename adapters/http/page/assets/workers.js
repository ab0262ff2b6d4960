// The view of the live workers, their packages, and the health of the store.

import { get, startPolling } from "./api.js";
import { emptyStateWithExample, findingRow, runLink, tableCard, toolbar } from "./components.js";
import { h, setChildren } from "./dom.js";
import { formatDuration, SECOND_MS } from "./format.js";

export async function showWorkers(container, params, signal) {
  const workerList = h("div");
  const { checks } = await get("doctor", {}, signal);
  await startPolling(signal, async () => {
    const { items: workers } = await get("workers", {}, signal);
    setChildren(workerList, renderWorkers(workers));
  });
  const { items: packages } = await get("packages", {}, signal);
  const content = [
    heading("Workers"),
    workerList,
    renderPackages(packages),
    heading("Store"),
    tableCard(null, checks.map(findingRow)),
  ];
  setChildren(container, h("div", { class: "page" }, content));
}

function heading(title) {
  return toolbar(h("h1", {}, title));
}

function renderWorkers(workers) {
  if (!workers.length) {
    const advice = "Runs wait until one is:";
    return emptyStateWithExample("No worker is running", advice, "wakeline worker FILE");
  }
  const rows = workers.map((worker) => [
    h("span", { class: "mono" }, worker.id),
    [worker.workflows.join(", "), worker.run && [" (only run ", runLink(worker.run), ")"]],
    worker.queues.map((queue) => queue || "(usual)").join(", "),
    worker.concurrency,
    formatDuration(worker.lease * SECOND_MS),
  ]);
  return tableCard(["Worker", "Workflows", "Queues", "Slots", "Lease"], rows);
}

function renderPackages(packages) {
  const rows = packages.filter(({ status }) => status !== "unloaded").map(packageRow);
  if (!rows.length) return null;
  return [heading("Packages"), tableCard(["Package", "Version", "Declares", "Error"], rows)];
}

function packageRow({ name, version, contents, error }) {
  const declared = Object.values(contents).flat().join(", ");
  return [h("b", {}, name), version, declared, h("span", { class: "error-message" }, error)];
}
