// The filters of the list of runs. They live in the address, under the names that the API has.

import { checkbox, field, textInput } from "./dialog.js";
import { h } from "./dom.js";
import { navigate, runsUrl } from "./navigation.js";

// The label of each filter that has a field in the form, and an example.
const FIELDS = {
  since: ["Created since", "2h, or 2030-01-02 15:00"],
  until: ["Created until", "Times are in UTC"],
  key: ["Start key", "order-17, or order-*"],
  where: ["Tag or input", "currency=JPY"],
  error: ["Error", "A code, or text of the message"],
  failed_task: ["Failed task", "A task's name"],
  waiting_for: ["Waiting for", "A signal's name"],
  version: ["Version", "41"],
};
const REPEATABLE = new Set(["where", "version"]);
const SHORT_NAMES = { created_since: "since", created_until: "until", start_key: "key" };
const NAMES = ["workflow", "status", ...Object.keys(FIELDS), "unresolved"];

/** Returns the filters in the address: a list of values for each that has any. */
export function readFilters() {
  const filters = {};
  for (const [givenName, value] of new URLSearchParams(location.search)) {
    const name = Object.hasOwn(SHORT_NAMES, givenName) ? SHORT_NAMES[givenName] : givenName;
    if (NAMES.includes(name) && value) (filters[name] ??= []).push(value);
  }
  return filters;
}

/** Returns the filters with one more value, which takes the place of any that it excludes. */
export function narrowed(filters, name, value) {
  const kept = name === "where" ? (filters.where ?? []).filter((other) => other !== value) : [];
  return { ...filters, [name]: [...kept, value] };
}

/** Returns a chip for each filter in use, which removes it. `rest` is the rest of the address. */
export function renderActiveFilters(filters, rest) {
  return Object.entries(filters).flatMap(([name, values]) => {
    const hasOwnControl = (name === "workflow" || name === "status") && values.length === 1;
    if (hasOwnControl) return [];
    return values.map((value) => {
      const href = runsUrl({ ...filters, [name]: values.filter((one) => one !== value), ...rest });
      const label = name === "unresolved" ? "not retried" : [name.replace("_", " "), " "];
      const text = name !== "unresolved" && h("b", {}, h("bdi", {}, value));
      const attributes = { href, class: "removable", title: "Remove this filter" };
      return h("a", attributes, label, text, h("i", { "aria-hidden": "true" }, "✕"));
    });
  });
}

/** Returns the form that sets the filters which have no control of their own. */
export function renderFilterForm(filters, rest) {
  const inputs = Object.keys(FIELDS).map((name) => {
    return textInput({ name, value: REPEATABLE.has(name) ? "" : filters[name]?.[0] });
  });
  const unresolved = checkbox("Leave out the runs that have been retried", {
    checked: Boolean(filters.unresolved),
  });

  function apply(event) {
    event.preventDefault();
    const changed = { ...filters, unresolved: unresolved.input.checked ? "true" : null };
    for (const { name, value } of inputs) {
      changed[name] = REPEATABLE.has(name) ? [...(filters[name] ?? []), value] : value;
    }
    navigate({ view: "runs", ...changed, ...rest });
  }

  const fields = inputs.map((input) => field(FIELDS[input.name][0], input, FIELDS[input.name][1]));
  const footer = h("footer", {}, unresolved.element, h("button", { class: "primary" }, "Apply"));
  return h("form", { class: "card filters", role: "search", onsubmit: apply }, fields, footer);
}
