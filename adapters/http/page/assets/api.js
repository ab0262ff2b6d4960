// Calls the HTTP API, and shows a banner while the server or the store is unreachable.

/** How long to wait before trying again after a failed request. */
export const RETRY_MS = 2000;
/** What a polled function returns once there is nothing more to wait for. */
export const DONE = Symbol("done");

const POLL_MS = 2000;
const HIDDEN_CHECK_MS = 500;
// A slow answer is asked for less often, so that open tabs cannot keep the server busy.
const REST_PER_WORK = 3;
const MAX_WORK_MS = 5000;

/** A failed request. Its `status` is 0 if the server did not answer. */
class ApiError extends Error {
  constructor(status, detail, denied = []) {
    super(detail);
    this.status = status;
    this.denied = denied;
  }
}

/** Shows a message in the header. An empty one hides the banner. */
function setConnectionError(message) {
  const banner = document.getElementById("connection-error");
  banner.hidden = !message;
  banner.textContent = message;
}

async function request(path, options) {
  const response = await fetchChecked(path, options);
  return response.status === 204 ? null : response.json();
}

async function fetchChecked(path, options) {
  let response;
  try {
    response = await fetch(`api/v1/${path}`, options);
  } catch (error) {
    if (error.name === "AbortError") throw error;
    setConnectionError("The server does not answer. Trying again…");
    throw new ApiError(0, "The server does not answer.");
  }
  // The server answers the reload with the sign-in form.
  if (response.status === 401) location.reload();
  setConnectionError(response.status === 503 ? "The store does not answer. Trying again…" : "");
  if (response.ok) return response;

  // A proxy's error page is not a problem document.
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw new ApiError(response.status, problem.detail, problem.denied);
}

/** Returns "?name=value&…" for the parameters that have a value, or "". A list is repeated. */
export function queryString(params) {
  const entries = Object.entries(params)
    .flatMap(([name, values]) => [values].flat().map((value) => [name, value]))
    .filter(([, value]) => value != null && value !== "");
  return entries.length ? `?${new URLSearchParams(entries)}` : "";
}

export function get(path, params = {}, signal = null) {
  return request(path + queryString(params), { signal });
}

/** Returns the values of a response in JSON Lines. */
export async function getLines(path, params, signal) {
  const text = await (await fetchChecked(path + queryString(params), { signal })).text();
  return text.split("\n").filter(Boolean).map(JSON.parse);
}

/** Posts a body that is already JSON text, so that large numbers arrive as they were typed. */
export function post(path, body = "", headers = {}) {
  return request(path, { method: "POST", body, headers });
}

export function sendJson(method, path, value) {
  return request(path, { method, body: JSON.stringify(value) });
}

/** Calls `refresh` and waits for it, then keeps calling it in the background until `signal`. */
export async function startPolling(signal, refresh, intervalMs = POLL_MS) {
  await refresh();
  keepPolling(signal, refresh, intervalMs);
}

/**
 * Calls `refresh` again and again while the tab is visible, until `signal` or until it returns
 * `DONE`. The page holds no stream open, since a browser has only six connections for all its tabs.
 */
export async function keepPolling(signal, refresh, intervalMs = POLL_MS) {
  let tookMs = 0;
  while (!signal.aborted) {
    await pause(Math.max(intervalMs, tookMs * REST_PER_WORK));
    while (document.hidden && !signal.aborted) await pause(HIDDEN_CHECK_MS);
    if (signal.aborted) return;
    const startedAt = performance.now();
    // The banner reports an outage, and the next poll retries.
    if ((await refresh().catch(() => {})) === DONE) return;
    tookMs = Math.min(performance.now() - startedAt, MAX_WORK_MS);
  }
}

function pause(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
