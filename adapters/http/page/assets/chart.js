// A bar chart of runs over time. Each bar is a link to its runs.

import { h } from "./dom.js";
import { formatMoment, pluralise } from "./format.js";
import { periodFilters } from "./groups.js";
import { runsUrl } from "./navigation.js";

/** Returns a chart of the groups of `group_by`, with a bar for each of the times in `starts`. */
export function barChart({ title, noun, groups, starts, periodMs, filters }) {
  const counts = new Map(groups.map(({ group, count }) => [Date.parse(group), count]));
  const largest = Math.max(1, ...counts.values());

  function bar(startMs) {
    const count = counts.get(startMs);
    if (!count) return h("span");
    const start = new Date(startMs).toISOString();
    const label = `${pluralise(count, noun)} from ${formatMoment(start)}`;
    const href = runsUrl({ ...filters, ...periodFilters(start, periodMs) });
    const filled = h("i", { style: { height: `${(100 * count) / largest}%` } });
    return h("a", { href, title: label, "aria-label": label, "data-key": start }, filled);
  }

  const peak = counts.size ? `at most ${largest.toLocaleString()}` : "none";
  return h(
    "figure",
    { class: `chart ${filters.status ?? "running"}`, "aria-label": title },
    h("figcaption", {}, h("b", {}, title), h("small", {}, peak)),
    h("div", { class: "bars" }, starts.map(bar)),
  );
}

/** Returns the labels below charts that have these `starts`. */
export function timeAxis(starts) {
  const shown = [starts[0], starts[Math.floor(starts.length / 2)], starts.at(-1)];
  return h("div", { class: "axis" }, shown.map((start) => h("small", {}, formatMoment(start))));
}
