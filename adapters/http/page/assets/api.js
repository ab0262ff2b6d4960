// The HTTP API, and what the page says when it cannot be reached.

export class Problem extends Error {
  constructor(status, detail, denied = []) {
    super(detail);
    Object.assign(this, { status, denied });
  }
}

function complain(text) {
  const trouble = document.getElementById("trouble");
  trouble.hidden = !text;
  trouble.textContent = text;
}

async function call(path, options) {
  let response;
  try {
    response = await fetch(`/api/v1/${path}`, options);
  } catch (error) {
    if (error.name === "AbortError") throw error;
    complain("The server does not answer. Trying again…");
    throw new Problem(0, "The server does not answer.");
  }
  if (response.status === 401) location.reload();
  complain(response.status === 503 ? "The store does not answer. Trying again…" : "");
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw new Problem(response.status, problem.detail, problem.denied);
}

export function query(values) {
  const given = Object.entries(values).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export const get = (path, values = {}, signal = null) => call(path + query(values), { signal });

/** Posts a body that is already JSON text, so that large numbers arrive as they were typed. */
export const post = (path, body = "", headers = {}) => call(path, { method: "POST", body, headers });

export const send = (method, path, value) => call(path, { method, body: JSON.stringify(value) });

/** Calls `refresh` now, and then every two seconds while the page is in sight. */
export async function poll(signal, refresh) {
  await refresh();
  (async () => {
    while (!signal.aborted) {
      await new Promise((resolve) => setTimeout(resolve, 2000));
      if (!document.hidden && !signal.aborted) await refresh().catch(() => {});
    }
  })();
}
