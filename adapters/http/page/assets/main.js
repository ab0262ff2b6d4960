// Shows the view that the URL names.
//
// A view is a function `show(container, params, signal)`. `params` holds the URL's query
// parameters, and `signal` is aborted when the user leaves the view.

import { RETRY_MS } from "./api.js";
import { showComparison } from "./compare.js";
import { emptyState } from "./components.js";
import { h, setChildren } from "./dom.js";
import { showEntities } from "./entities.js";
import { readFilters } from "./filters.js";
import { showHome } from "./home.js";
import { showInbox } from "./inbox.js";
import { showItems } from "./items.js";
import { pageUrl, runsUrl } from "./navigation.js";
import { showReactors } from "./reactors.js";
import { showRun } from "./run.js";
import { showRuns } from "./runs.js";
import { loadSession, session } from "./session.js";
import { showSources } from "./sources.js";
import { showWorkers } from "./workers.js";
import { showWorkflows } from "./workflows.js";

const DEFAULT_SECTION = "home";
const SECTIONS = {
  home: { title: "Home", show: showHome },
  runs: { title: "Runs", show: showRuns },
  inbox: { title: "Inbox", show: showInbox },
  workflows: { title: "Workflows", show: showWorkflows },
  entities: { title: "Entities", show: showEntities },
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
  const sectionName = chooseSection(params);
  renderNavigation(sectionName);
  document.title = `${SECTIONS[sectionName].title} · wakeline`;

  const container = document.getElementById("view");
  try {
    await loadSession(signal);
    renderSession();
    const show = chooseView(params, sectionName);
    await show(container, params, signal);
    // If what had the focus is gone, the keyboard goes on from the top of the new view.
    if (document.activeElement === document.body) container.focus({ preventScroll: true });
  } catch (error) {
    if (signal.aborted) return;
    renderError(container, error);
    const isOutage = error.status === 0 || error.status === 503;
    if (isOutage) routeAgainLater(signal);
  }
}

function chooseSection(params) {
  if (Object.hasOwn(SECTIONS, params.view)) return params.view;
  const isAboutRuns = params.run || params.cursor || Object.keys(readFilters()).length;
  return isAboutRuns ? "runs" : DEFAULT_SECTION;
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
  const button = h("button", { class: "link" }, "Sign out");
  const signOut = session.signed_in && h("form", { method: "post", action: "sign-out" }, button);
  setChildren(document.getElementById("session"), h("span", {}, parts.join(" · ")), signOut);
}

function renderError(container, error) {
  const homeLink = h("a", { href: runsUrl() }, "All runs");
  setChildren(container, emptyState("This cannot be shown", h("p", {}, error.message), homeLink));
}

/** Follows a link to another view without loading the page again. */
function interceptLinkClick(event) {
  const link = event.target.closest("a[href]");
  const opensElsewhere = event.ctrlKey || event.metaKey || event.shiftKey;
  if (link?.pathname !== location.pathname || opensElsewhere) return;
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
