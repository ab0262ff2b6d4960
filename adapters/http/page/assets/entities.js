// The types of entity, and the list of one type's entities.

import { get, startPolling } from "./api.js";
import {
  emptyStateWithExample,
  errorAlert,
  mutedParagraph,
  spacer,
  tableCard,
  timeAgo,
  toolbar,
} from "./components.js";
import { h, renderer, setChildren } from "./dom.js";
import { entityUrl, loadType, showEntity } from "./entity.js";
import { previewJson } from "./format.js";
import { navigate, pageUrl } from "./navigation.js";
import { statusDiagram } from "./status-diagram.js";

const MAX_STATE_LENGTH = 140;

export async function showEntities(container, params, signal) {
  if (params.type && params.key) return showEntity(container, params, signal);
  if (params.type) return showType(container, params, signal);
  const content = h("div");
  const render = renderer(content, renderTypes);
  await startPolling(signal, async () => render((await get("entities", {}, signal)).items));
  setChildren(container, h("div", { class: "page" }, toolbar(h("h1", {}, "Entities")), content));
}

function renderTypes(types) {
  if (!types.length) {
    const advice = "An entity exists once it has had a command:";
    const example = 'client.entity(Account, "acct-7").call(Account.deposit, 30)';
    return emptyStateWithExample("No entities yet", advice, example);
  }
  const rows = types.map(({ name, count, commands }) => [
    h("a", { href: pageUrl({ view: "entities", type: name }) }, name),
    count.toLocaleString(),
    Object.keys(commands).join(", "),
  ]);
  return tableCard(["Type", "Entities", "Commands"], rows);
}

async function showType(container, params, signal) {
  const type = await loadType(params.type, signal);
  const { where, refused, cursor } = params;
  const errorMessage = errorAlert();
  let list = null;
  try {
    const path = `entities/${encodeURIComponent(type.name)}`;
    list = renderList(await get(path, { where, refused, cursor }, signal), params);
  } catch (error) {
    if (error.status !== 422) throw error;
    setChildren(errorMessage, error.message);
  }
  const heading = toolbar(h("h1", {}, type.name), spacer(), renderFilters(params));
  setChildren(container, h("div", { class: "page" }, heading, errorMessage, statusDiagram(type), list));
}

function renderFilters(params) {
  const where = h("input", {
    type: "search",
    value: params.where,
    placeholder: "field=value",
    "aria-label": "Where",
  });
  const refused = h("input", { type: "checkbox", checked: Boolean(params.refused), onchange: apply });

  function apply(event) {
    event.preventDefault();
    const filters = { where: where.value.trim() || null, refused: refused.checked || null };
    navigate({ view: "entities", type: params.type, ...filters });
  }

  const label = h("label", {}, refused, " With refusals");
  return h("form", { class: "toolbar", onsubmit: apply }, where, label);
}

function renderList({ items, next }, params) {
  if (!items.length) return mutedParagraph("There is no such entity.");
  const rows = items.map((entity) => [
    h("a", { href: entityUrl(entity) }, h("bdi", {}, entity.key)),
    h("code", {}, previewJson(entity.state, MAX_STATE_LENGTH)),
    entity.position.toLocaleString(),
    timeAgo(entity.changed_at),
  ]);
  const more = next != null && h("a", { href: pageUrl({ ...params, cursor: next }) }, "Next page");
  return [tableCard(["Key", "State", "Position", "Changed"], rows), more && h("p", {}, more)];
}
