// The board of items, and the history of one.

import { get, poll, send } from "./api.js";
import { h, set } from "./dom.js";
import { action, address, ago, ask, brief, empty, field, go, runLink, section, session } from "./parts.js";

const title = (status) => status.replaceAll("_", " ");
const itemLink = (id) => h("a", { class: "mono", href: address({ view: "items", item: id }) }, id);

function what({ type, data }) {
  const fields = Object.entries(data.fields ?? {}).map(([name, value]) => `${name} = ${brief(value, 60)}`);
  const verb = type.split(".")[1];
  if (verb === "denied") return h("span", { class: "complaint" }, `${data.verb} denied: ${data.messages.join("; ")}`);
  return verb === "updated" && fields.length ? fields.join(", ") : verb;
}

function step(event) {
  const subject = event.run !== "items" ? ["run ", runLink(event.run)] : event.task ? itemLink(event.task) : "interval";
  const { cause } = event.data;
  return h("li", {}, subject, " ", what(event), h("small", {}, " · ", cause ? `trigger “${cause.trigger}”` : event.actor));
}

function entry(event) {
  const { cause } = event.data;
  return h("li", {}, h("div", {}, what(event)),
    h("small", {}, cause ? `trigger “${cause.trigger}” at depth ${cause.depth}` : event.actor, " · ", ago(event.time)),
    event.chain.length > 0 && h("ol", { class: "chain", "aria-label": "What led to it" }, event.chain.map(step)));
}

async function aboutItem(id, statuses, move, signal) {
  const path = `items/${encodeURIComponent(id)}`;
  const { items: events } = await get(`${path}/events`, {}, signal);
  const exists = events.some((one) => one.type === "item.created") && events.at(-1).type !== "item.deleted";
  const item = exists ? await get(path, {}, signal) : { title: id };
  const status = h("select", { disabled: !session.may_write, onchange: () => move(id, status.value) },
    statuses.map((one) => h("option", { value: one, selected: one === item.status }, title(one))));
  const shown = Object.entries(item).filter(([name, value]) => name !== "title" && value && value.length !== 0);
  return [
    h("div", { class: "bar" }, h("h2", {}, item.title), h("span", { class: "grow" }),
      h("a", { href: address({ view: "items" }), "aria-label": "Close" }, "✕")),
    exists && h("label", { class: "bar" }, "Move to", status),
    h("dl", {}, shown.map(([name, value]) => [h("dt", {}, name), h("dd", {}, String(value))])),
    section("History", h("ol", { class: "history" }, events.toReversed().map(entry))),
  ];
}

function card(item) {
  return h("a",
    {
      class: "item", href: address({ view: "items", item: item.id }), draggable: String(session.may_write),
      ondragstart: (event) => event.dataTransfer.setData("text/plain", item.id),
    },
    h("b", {}, item.title),
    h("small", {}, [`P${item.priority}`, item.type, item.assignee, ...item.tags].filter(Boolean).join(" · ")));
}

function askToCreate(done) {
  const name = h("input", { required: true, autocomplete: "off" });
  const assignee = h("input", { autocomplete: "off" });
  ask("New item", [field("Title", name), field("Assignee", assignee, "Optional.")], "Create", async () => {
    await send("POST", "items", { title: name.value, assignee: assignee.value });
    await done();
  });
}

export async function showItems(view, values, signal) {
  const refusal = h("div", { class: "refusal", role: "alert", hidden: true });
  const columns = h("div", { class: "columns" });
  const side = h("aside", { "aria-label": "Details", hidden: !values.item });
  let shown = "";

  async function move(id, status) {
    try {
      await send("PATCH", `items/${encodeURIComponent(id)}`, { status });
      refusal.hidden = true;
    } catch (error) {
      const messages = error.denied?.length ? error.denied : [error.message];
      set(refusal, h("b", {}, `It cannot move to ${title(status)}`), messages.map((one) => h("div", {}, one))).hidden = false;
    }
    shown = "";
    await refresh();
  }

  const column = (status, items) => h("section",
    {
      class: "column", "aria-label": title(status),
      ondragover: (event) => event.preventDefault(),
      ondrop: (event) => { event.preventDefault(); move(event.dataTransfer.getData("text/plain"), status); },
    },
    h("h3", {}, `${title(status)} · ${items.length}`), items.map(card));

  async function refresh() {
    const page = await get("items", { limit: 500, where: values.where }, signal);
    if (shown === (shown = JSON.stringify(page))) return;
    const statuses = [...new Set([...page.statuses, ...page.items.map((item) => item.status)])];
    set(columns, page.total || values.where
      ? statuses.map((status) => column(status, page.items.filter((item) => item.status === status)))
      : empty("No items yet", h("p", {}, "Make one here, or:"), h("pre", {}, "wakeline exec 'create title=\"First\"'")),
    page.next && h("small", {}, `These are the first 500 of ${page.total.toLocaleString()}. Filter to see others.`));
    if (values.item) set(side, await aboutItem(values.item, page.statuses, move, signal));
  }

  await poll(signal, refresh);
  const where = h("input", {
    type: "search", value: values.where, placeholder: 'Filter: assignee = "ops"', "aria-label": "Filter",
    onchange: () => go({ view: "items", where: where.value }),
  });
  set(view, h("div", { class: "board" },
    h("div", { class: "desk" },
      h("div", { class: "bar" }, h("h1", {}, "Items"), h("span", { class: "grow" }), where,
        action("New item", () => askToCreate(refresh), "primary")),
      refusal, columns),
    side));
}
