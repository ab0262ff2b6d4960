// The runs of a list in groups: by a field, or by their root error and what they have in common.

import { narrowed } from "./filters.js";
import { emptyState, mutedParagraph, runLink, shareBar, table, tableCard } from "./components.js";
import { h } from "./dom.js";
import { formatMoment, formatShare, PERIOD_MS, pluralise, previewJson } from "./format.js";
import { runsUrl } from "./navigation.js";

export const GROUPINGS = ["workflow", "status", "error", "failed-task", "version", "hour", "day"];

const MAX_ERROR_GROUPS = 20;
const FILTER_BY_GROUPING = new Map([
  ["workflow", "workflow"],
  ["status", "status"],
  ["error", "error"],
  ["failed-task", "failed_task"],
  ["version", "version"],
]);
const SIGNS = { is: "=", at_least: "≥", at_most: "≤" };

/** Returns the filters of the runs that were created in the period which begins at a time. */
export function periodFilters(start, periodMs) {
  const until = new Date(Date.parse(start) + periodMs);
  return { since: new Date(start).toISOString(), until: until.toISOString() };
}

export function renderGroups({ items, total }, by, filters) {
  if (!items.length) return emptyState("No run matches");
  const largest = Math.max(...items.map(({ count }) => count));
  const rows = items.map(({ group, count }) => [
    group === null ? h("span", { class: "muted" }, "(none)") : groupLink(group, by, filters),
    count.toLocaleString(),
    shareBar(count / largest),
  ]);
  const isCut = total > items.length;
  const rest = isCut && mutedParagraph(`The largest of ${pluralise(total, "group")}.`);
  return h("div", { class: "groups" }, tableCard([by, "Runs", ""], rows), rest);
}

function groupLink(group, by, filters) {
  const text = typeof group === "string" ? group : JSON.stringify(group);
  if (Object.hasOwn(PERIOD_MS, by)) {
    const href = runsUrl({ ...filters, ...periodFilters(group, PERIOD_MS[by]) });
    return h("a", { href }, formatMoment(group));
  }
  const name = FILTER_BY_GROUPING.get(by);
  const changed = narrowed(filters, name ?? "where", name ? text : `${by}=${text}`);
  return h("a", { href: runsUrl(changed) }, text || '""');
}

/** Returns a card for each group of `why --all`. */
export function renderFindings({ groups }, filters) {
  const smaller = groups.slice(MAX_ERROR_GROUPS);
  return [
    groups.slice(0, MAX_ERROR_GROUPS).map((group) => renderErrorGroup(group, filters)),
    smaller.length > 0 && mutedParagraph(`And ${pluralise(smaller.length, "smaller group")}.`),
  ];
}

function renderErrorGroup(group, filters) {
  const { workflow, status, task, code, count, common } = group;
  const own = { ...filters, workflow, status, ...(code && { error: code }) };
  if (task) own.failed_task = task;
  const words = [count.toLocaleString(), status, task && `in ${task}`, code && `with ${code}`];
  const title = h("a", { href: runsUrl(own) }, words.filter(Boolean).join(" "));
  const first = `${workflow} · the first at ${formatMoment(group.first_at)} · such as `;
  const nothing = group.compared_with
    ? "Nothing sets them apart."
    : "There are no other runs to compare them with.";
  const rows = common.map((trait) => [
    traitLabel(trait, own),
    [shareBar(trait.here, status), formatShare(trait.here)],
    [shareBar(trait.elsewhere, "pending"), formatShare(trait.elsewhere)],
  ]);
  return h(
    "article",
    { class: "card finding" },
    h("h2", {}, title),
    h("p", { class: "muted" }, first, runLink(group.example)),
    rows.length ? table(["In common", "These", "The others"], rows) : h("p", {}, nothing),
  );
}

/** Returns a trait's text, as a link to its runs if a filter can select them. */
function traitLabel({ kind, name, value, relation }, filters) {
  const link = (changed, text) => h("a", { href: runsUrl(changed) }, text);
  if (kind === "version") return link({ ...filters, version: value }, `version ${value}`);
  if (kind === "host") return `host ${value}`;
  if (kind === "time") return describeTime(relation, [value].flat().map(formatMoment));
  const subject = kind === "tag" ? `tag ${name}` : name;
  if (relation === "absent") return kind === "tag" ? `no ${subject}` : `no scalar ${subject}`;
  if (relation === "between") return `${subject} from ${value[0]} to ${value[1]}`;
  const text = `${subject} ${SIGNS[relation]} ${previewJson(value)}`;
  if (relation !== "is") return text;
  const pair = `${name}=${typeof value === "string" ? value : JSON.stringify(value)}`;
  return link(narrowed(filters, "where", pair), text);
}

function describeTime(relation, [first, last]) {
  if (relation === "between") return `started from ${first} to ${last}`;
  return relation === "at_least" ? `started from ${first} on` : `started up to ${first}`;
}
