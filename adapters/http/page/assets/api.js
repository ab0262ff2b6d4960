// Calls the HTTP API, and shows a banner while the server or the store is unreachable.

/** How long to wait before trying again after a failed request. */
export const RETRY_MS = 2000;
const POLL_MS = 2000;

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
  let response;
  try {
    response = await fetch(`/api/v1/${path}`, options);
  } catch (error) {
    if (error.name === "AbortError") throw error;
    setConnectionError("The server does not answer. Trying again…");
    throw new ApiError(0, "The server does not answer.");
  }
  // The server answers the reload with the sign-in form.
  if (response.status === 401) location.reload();
  setConnectionError(response.status === 503 ? "The store does not answer. Trying again…" : "");
  if (response.ok) return response.json();

  // A proxy's error page is not a problem document.
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw new ApiError(response.status, problem.detail, problem.denied);
}

/** Returns "?name=value&…" for the parameters that have a value, or "" if none has. */
export function queryString(params) {
  const entries = Object.entries(params).filter(([, value]) => value != null && value !== "");
  return entries.length ? `?${new URLSearchParams(entries)}` : "";
}

export function get(path, params = {}, signal = null) {
  return request(path + queryString(params), { signal });
}

/** Posts a body that is already JSON text, so that large numbers arrive as they were typed. */
export function post(path, body = "", headers = {}) {
  return request(path, { method: "POST", body, headers });
}

export function sendJson(method, path, value) {
  return request(path, { method, body: JSON.stringify(value) });
}

/** Calls `refresh` and waits for it, then keeps calling it in the background until `signal`. */
export async function startPolling(signal, refresh) {
  await refresh();
  keepPolling(signal, refresh);
}

async function keepPolling(signal, refresh) {
  while (!signal.aborted) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    if (document.hidden || signal.aborted) continue;
    await refresh().catch(() => {}); // The banner reports an outage, and the next poll retries.
  }
}
