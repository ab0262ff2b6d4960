// Chooses the view that the address names.

import { get } from "./api.js";
import { showComparison } from "./compare.js";
import { h, set } from "./dom.js";
import { showItems } from "./items.js";
import { address, empty, session } from "./parts.js";
import { showReactors } from "./reactors.js";
import { showRun } from "./run.js";
import { showRuns } from "./runs.js";
import { showSources } from "./sources.js";
import { showWorkers } from "./workers.js";

const SECTIONS = {
  runs: ["Runs", showRuns],
  items: ["Items", showItems],
  sources: ["Sources", showSources],
  reactors: ["Reactors", showReactors],
  workers: ["Workers", showWorkers],
};
let leaving = new AbortController();

async function route() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const values = Object.fromEntries(new URLSearchParams(location.search));
  const name = Object.hasOwn(SECTIONS, values.view) ? values.view : "runs";
  const view = document.getElementById("view");
  set(document.getElementById("sections"), Object.entries(SECTIONS).map(([key, [title]]) =>
    h("a", { href: address({ view: key === "runs" ? "" : key }), "aria-current": key === name && "page" }, title)));
  document.title = `${SECTIONS[name][0]} · wakeline`;
  const show = values.compare ? showComparison : values.run ? showRun : SECTIONS[name][1];
  try {
    if (!session.actor) Object.assign(session, await get("session", {}, signal));
    set(document.getElementById("session"),
      `${session.namespace} · ${session.actor}${session.may_write ? "" : " · read only"}`);
    await show(view, values, signal);
  } catch (error) {
    if (signal.aborted) return;
    set(view, empty("This cannot be shown", h("p", {}, error.message), h("a", { href: "/" }, "All runs")));
    if (error.status === 0 || error.status === 503) setTimeout(() => signal.aborted || route(), 2000);
  }
}

addEventListener("click", (event) => {
  const link = event.target.closest("a[href]");
  if (link?.pathname !== "/" || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  history.pushState(null, "", link.href);
  route();
});
addEventListener("popstate", route);
route();
