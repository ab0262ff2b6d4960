// The list of runs, and the form that starts one.

import { get, poll, post } from "./api.js";
import { h, set } from "./dom.js";
import {
  action, address, ago, ask, count, duration, empty, field, go, instant, objectText, pill, runLink, table,
} from "./parts.js";

function askToStart(workflows, chosen) {
  const name = h("select", {}, workflows.map((one) => h("option", { selected: one.name === chosen }, one.name)));
  const input = h("textarea", { rows: 5, spellcheck: "false", placeholder: "{}" });
  const key = h("input", { autocomplete: "off" });
  const fields = [
    field("Workflow", name),
    field("Input", input, "A JSON object. It may be left empty."),
    field("Key", key, "Optional. A repeat with the same key gives the same run."),
  ];
  ask("Start a run", fields, "Start", async () => {
    const body = `{"workflow": ${JSON.stringify(name.value)}, "input": ${objectText(input, "The input")}}`;
    const bytes = String.fromCharCode(...new TextEncoder().encode(key.value));
    go({ run: (await post("runs", body, bytes ? { "Idempotency-Key": bytes } : {})).id });
  });
}

function welcome(workflows) {
  if (!workflows.length) {
    return empty("No workflow is registered yet",
      h("p", {}, "Give the server a workflow file, or start a worker on one:"),
      h("pre", {}, "wakeline serve orders.yaml"));
  }
  return empty("No runs yet",
    h("p", {}, "Start one. Then drag the slider to travel through it, and click a task to ask why."),
    h("div", { class: "cards" }, workflows.map((one) =>
      h("article", { class: "card" },
        h("h3", {}, one.name),
        h("p", {}, one.description ?? ""),
        h("small", {}, `${count(one.tasks, "task")} · ${count(one.workers, "worker")}`),
        action(`Start ${one.name}`, () => askToStart(workflows, one.name), "primary")))));
}

function listing(page, { workflow, status, cursor }) {
  const rows = page.items.map((run) => [
    runLink(run.id),
    h("a", { class: "plain", href: address({ run: run.id }), tabindex: -1 }, run.workflow),
    pill(run.status),
    ago(run.created_at),
    run.ended_at ? duration(instant(run.ended_at) - instant(run.created_at)) : "",
    run.key ?? (run.parent && ["child of ", runLink(run.parent)]),
  ]);
  return [
    rows.length
      ? h("div", { class: "card flush" }, table(["Run", "Workflow", "Status", "Created", "Took", "Key"], rows))
      : empty("No run matches", h("a", { href: "/" }, "Show all runs")),
    h("p", { class: "pager" },
      cursor && h("a", { href: address({ workflow, status }) }, "← Newest"),
      page.next && h("a", { href: address({ workflow, status, cursor: page.next }) }, "Older →")),
  ];
}

export async function showRuns(view, values, signal) {
  const { workflow, status, cursor } = values;
  const { items: workflows } = await get("workflows", {}, signal);
  const filters = h("nav", { class: "chips", "aria-label": "Status" });
  const content = h("div");
  let shown = "";
  await poll(signal, async () => {
    const page = await get("runs", { workflow, status, cursor }, signal);
    // Drawing the same again would take the keyboard's focus away.
    const now = JSON.stringify([page, Math.floor(Date.now() / 60e3)]);
    if (shown === (shown = now)) return;
    const total = Object.values(page.counts).reduce((sum, number) => sum + number);
    const chip = (name, number) =>
      h("a", { href: address({ workflow, status: name }), "aria-current": name === status && "true" },
        name ?? "all", h("b", {}, number.toLocaleString()));
    set(filters, total > 0 && [chip(undefined, total), Object.entries(page.counts).map((pair) => chip(...pair))]);
    set(content, total || workflow ? listing(page, values) : welcome(workflows));
  });
  const choose = h("select",
    { "aria-label": "Workflow", onchange: () => go({ workflow: choose.value, status }) },
    h("option", { value: "" }, "All workflows"),
    workflows.map((one) => h("option", { selected: one.name === workflow }, one.name)));
  set(view, h("div", { class: "sheet" },
    h("div", { class: "bar" }, h("h1", {}, "Runs"), h("span", { class: "grow" }),
      workflows.length > 0 && [choose, action("Start a run", () => askToStart(workflows, workflow), "primary")]),
    filters, content));
}
