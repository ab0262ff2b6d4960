// The live workers, and the health of the store.

import { get, poll } from "./api.js";
import { h, set } from "./dom.js";
import { duration, empty, runLink, table } from "./parts.js";

const LEVELS = { ok: "completed", warning: "paused", problem: "failed" };

export async function showWorkers(view, _, signal) {
  const workers = h("div");
  const { checks } = await get("doctor", {}, signal);
  await poll(signal, async () => {
    const rows = (await get("workers", {}, signal)).items.map((worker) => [
      h("span", { class: "mono" }, worker.id),
      [worker.workflows.join(", "), worker.run && [" (only run ", runLink(worker.run), ")"]],
      worker.queues.map((queue) => queue || "(usual)").join(", "),
      worker.concurrency,
      duration(worker.lease * 1000),
    ]);
    set(workers, rows.length
      ? h("div", { class: "card flush" }, table(["Worker", "Workflows", "Queues", "Slots", "Lease"], rows))
      : empty("No worker is running", h("p", {}, "Runs wait until one is:"), h("pre", {}, "wakeline worker FILE")));
  });
  const packages = (await get("packages", {}, signal)).items.filter((one) => one.status !== "unloaded").map((one) => [
    h("b", {}, one.name), one.version, Object.values(one.contents).flat().join(", "), h("span", { class: "complaint" }, one.error),
  ]);
  const findings = checks.map((one) => [
    one.check,
    h("span", { class: `pill ${LEVELS[one.level]}` }, one.level),
    [one.detail, one.cure && h("div", { class: "muted" }, one.cure)],
  ]);
  set(view, h("div", { class: "sheet" },
    h("div", { class: "bar" }, h("h1", {}, "Workers")), workers,
    packages.length > 0 && [h("div", { class: "bar" }, h("h1", {}, "Packages")),
      h("div", { class: "card flush" }, table(["Package", "Version", "Declares", "Error"], packages))],
    h("div", { class: "bar" }, h("h1", {}, "Store")), h("div", { class: "card flush" }, table(null, findings))));
}
