// The board of items, with a column for each status.

import { get, sendJson, startPolling } from "./api.js";
import { actionButton, emptyStateWithExample, spacer, toolbar } from "./components.js";
import { field, openDialog } from "./dialog.js";
import { h, setChildren } from "./dom.js";
import { itemPath, itemUrl, loadItemDetails, statusLabel } from "./item-details.js";
import { navigate } from "./navigation.js";
import { session } from "./session.js";

const MAX_ITEMS = 500;

export async function showItems(container, params, signal) {
  const denial = h("div", { class: "denial", role: "alert", hidden: true });
  const columns = h("div", { class: "columns" });
  const sidePanel = h("aside", { "aria-label": "Details", hidden: !params.item });
  let renderedJson = "";

  async function refresh() {
    const page = await get("items", { limit: MAX_ITEMS, where: params.where }, signal);
    // Rendering the same data again would take away the keyboard's focus.
    const json = JSON.stringify(page);
    if (json === renderedJson) return;
    renderedJson = json;

    const hasNoItems = !page.total && !params.where;
    setChildren(columns, hasNoItems ? renderNoItems() : renderColumns(page, moveItem));
    if (params.item) {
      setChildren(sidePanel, await loadItemDetails(params.item, page.statuses, moveItem, signal));
    }
  }

  async function moveItem(id, status) {
    try {
      await sendJson("PATCH", itemPath(id), { status });
      denial.hidden = true;
    } catch (error) {
      setChildren(denial, renderDenial(error, status));
      denial.hidden = false;
    }
    renderedJson = ""; // A denied move changes no data, but the status menu must be reset.
    await refresh();
  }

  await startPolling(signal, refresh);
  const createButton = actionButton("New item", () => openCreateDialog(refresh), "primary");
  const heading = toolbar(h("h1", {}, "Items"), spacer(), filterBox(params.where), createButton);
  const main = h("div", { class: "board-main" }, heading, denial, columns);
  setChildren(container, h("div", { class: "board" }, main, sidePanel));
}

function filterBox(condition) {
  return h("input", {
    type: "search",
    value: condition,
    placeholder: 'Filter: assignee = "ops"',
    "aria-label": "Filter",
    onchange: (event) => navigate({ view: "items", where: event.target.value }),
  });
}

function renderNoItems() {
  const example = `wakeline exec 'create title="First"'`;
  return emptyStateWithExample("No items yet", "Make one here, or:", example);
}

function renderColumns(page, onMove) {
  // An item may have a status that has since been removed from the configuration.
  const statuses = new Set([...page.statuses, ...page.items.map((item) => item.status)]);
  const columns = [...statuses].map((status) => {
    const items = page.items.filter((item) => item.status === status);
    return renderColumn(status, items, onMove);
  });
  const total = page.total.toLocaleString();
  const note = `These are the first ${MAX_ITEMS} of ${total}. Filter to see others.`;
  return [columns, page.next && h("small", {}, note)];
}

function renderColumn(status, items, onMove) {
  const attributes = {
    class: "column",
    "aria-label": statusLabel(status),
    ondragover: (event) => event.preventDefault(), // This is what allows a drop.
    ondrop: (event) => {
      event.preventDefault();
      onMove(event.dataTransfer.getData("text/plain"), status);
    },
  };
  const heading = h("h3", {}, `${statusLabel(status)} · ${items.length}`);
  return h("section", attributes, heading, items.map(renderCard));
}

function renderCard(item) {
  const attributes = {
    class: "item",
    href: itemUrl(item.id),
    draggable: String(session.may_write),
    ondragstart: (event) => event.dataTransfer.setData("text/plain", item.id),
  };
  const labels = [`P${item.priority}`, item.type, item.assignee, ...item.tags].filter(Boolean);
  return h("a", attributes, h("b", {}, item.title), h("small", {}, labels.join(" · ")));
}

function renderDenial(error, status) {
  const messages = error.denied?.length ? error.denied : [error.message];
  return [
    h("b", {}, `It cannot move to ${statusLabel(status)}`),
    messages.map((message) => h("div", {}, message)),
  ];
}

function openCreateDialog(onCreated) {
  const title = h("input", { required: true, autocomplete: "off" });
  const assignee = h("input", { autocomplete: "off" });
  openDialog({
    title: "New item",
    content: [field("Title", title), field("Assignee", assignee, "Optional.")],
    submitLabel: "Create",
    async onSubmit() {
      await sendJson("POST", "items", { title: title.value, assignee: assignee.value });
      await onCreated();
    },
  });
}
