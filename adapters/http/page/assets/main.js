// Shows the view that the URL names.
//
// A view is a function `show(container, params, signal)`. `params` holds the URL's query
// parameters, and `signal` is aborted when the user leaves the view.

import { RETRY_MS } from "./api.js";
import { showComparison } from "./compare.js";
import { emptyState } from "./components.js";
import { h, setChildren } from "./dom.js";
import { showItems } from "./items.js";
import { pageUrl } from "./navigation.js";
import { showReactors } from "./reactors.js";
import { showRun } from "./run.js";
import { showRuns } from "./runs.js";
import { loadSession, session } from "./session.js";
import { showSources } from "./sources.js";
import { showWorkers } from "./workers.js";

const DEFAULT_SECTION = "runs";
const SECTIONS = {
  runs: { title: "Runs", show: showRuns },
  items: { title: "Items", show: showItems },
  sources: { title: "Sources", show: showSources },
  reactors: { title: "Reactors", show: showReactors },
  workers: { title: "Workers", show: showWorkers },
};

let viewController = new AbortController();

async function route() {
  viewController.abort();
  viewController = new AbortController();
  const { signal } = viewController;

  const params = Object.fromEntries(new URLSearchParams(location.search));
  const sectionName = Object.hasOwn(SECTIONS, params.view) ? params.view : DEFAULT_SECTION;
  renderNavigation(sectionName);
  document.title = `${SECTIONS[sectionName].title} · wakeline`;

  const container = document.getElementById("view");
  try {
    await loadSession(signal);
    renderSession();
    const show = chooseView(params, sectionName);
    await show(container, params, signal);
  } catch (error) {
    if (signal.aborted) return;
    renderError(container, error);
    const isOutage = error.status === 0 || error.status === 503;
    if (isOutage) routeAgainLater(signal);
  }
}

function chooseView(params, sectionName) {
  if (params.compare) return showComparison;
  if (params.run) return showRun;
  return SECTIONS[sectionName].show;
}

function routeAgainLater(signal) {
  setTimeout(() => {
    if (!signal.aborted) route();
  }, RETRY_MS);
}

function renderNavigation(currentName) {
  const links = Object.entries(SECTIONS).map(([name, { title }]) => {
    const href = pageUrl(name === DEFAULT_SECTION ? {} : { view: name });
    return h("a", { href, "aria-current": name === currentName && "page" }, title);
  });
  setChildren(document.getElementById("sections"), links);
}

function renderSession() {
  const parts = [session.namespace, session.actor];
  if (!session.may_write) parts.push("read only");
  setChildren(document.getElementById("session"), parts.join(" · "));
}

function renderError(container, error) {
  const homeLink = h("a", { href: "/" }, "All runs");
  setChildren(container, emptyState("This cannot be shown", h("p", {}, error.message), homeLink));
}

/** Follows a link to another view without loading the page again. */
function interceptLinkClick(event) {
  const link = event.target.closest("a[href]");
  const opensElsewhere = event.ctrlKey || event.metaKey || event.shiftKey;
  if (link?.pathname !== "/" || opensElsewhere) return;
  event.preventDefault();
  history.pushState(null, "", link.href);
  route();
}

/** Leaving a view aborts its requests, wherever they were made. That is no error. */
function ignoreAbort(event) {
  if (event.reason?.name === "AbortError") event.preventDefault();
}

addEventListener("unhandledrejection", ignoreAbort);
addEventListener("click", interceptLinkClick);
addEventListener("popstate", route);
route();
