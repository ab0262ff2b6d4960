// What starts runs.

import { get, poll, post } from "./api.js";
import { h, set } from "./dom.js";
import { action, address, ask, empty, field, runLink, table } from "./parts.js";

export async function showSources(view, _, signal) {
  const content = h("div");
  const complaint = h("p", { class: "complaint", role: "alert" });
  let shown = "";

  function askToFire(path) {
    const title = h("input", { autocomplete: "off", placeholder: "Manual trigger" });
    ask("Fire this source", field("Title", title), "Fire", async () => {
      await post(`${path}/fire`, JSON.stringify({ title: title.value }));
      await refresh();
    });
  }

  function row(source) {
    const path = `sources/${encodeURIComponent(source.name)}`;
    const verb = source.enabled ? "Disable" : "Enable";
    const toggle = () => post(`${path}/${verb.toLowerCase()}`).then(refresh, (error) => set(complaint, error.message));
    const [tone, state] = !source.enabled ? ["pending", "disabled"] : source.last_error ? ["failed", "failing"] : ["completed", "enabled"];
    return [
      [h("b", {}, source.name), h("div", { class: "muted" }, source.type)],
      h("a", { href: address({ workflow: source.workflow }) }, source.workflow),
      [h("span", { class: `pill ${tone}` }, state), h("div", { class: "complaint" }, source.last_error)],
      source.next_time && new Date(source.next_time).toLocaleString(),
      source.waiting || "",
      source.last_run && runLink(source.last_run),
      h("div", { class: "buttons" }, source.enabled && action("Fire", () => askToFire(path)), action(verb, toggle)),
    ];
  }

  async function refresh() {
    const { items } = await get("sources", {}, signal);
    if (shown === (shown = JSON.stringify(items))) return;
    set(content, items.length
      ? h("div", { class: "card flush" }, table(["Source", "Workflow", "State", "Next", "Waiting", "Last run", ""], items.map(row)))
      : empty("No sources yet", h("p", {}, "Add one to workflow.yaml, and start the server again:"),
        h("pre", {}, 'sources: {nightly: {workflow: orders, trigger: {type: cron, expression: "0 9 * * *"}}}')));
  }

  await poll(signal, refresh);
  set(view, h("div", { class: "sheet" }, h("div", { class: "bar" }, h("h1", {}, "Sources")), complaint, content));
}
