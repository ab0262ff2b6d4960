// The page has one path, and its query string says which view is shown. Every other address is
// relative to that path, since an application may mount the page under any prefix.

import { queryString } from "./api.js";

export function pageUrl(params) {
  return `${location.pathname}${queryString(params)}`;
}

/** Opens another view without loading the page again. */
export function navigate(params) {
  history.pushState(null, "", pageUrl(params));
  dispatchEvent(new PopStateEvent("popstate")); // main.js listens for it.
}

/** Returns the address of the list of the runs that pass some filters. */
export function runsUrl(filters = {}) {
  return pageUrl({ view: "runs", ...filters });
}
