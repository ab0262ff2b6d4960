// Who is signed in.

import { get } from "./api.js";

/** The caller's `actor`, `namespace`, `may_write` and `signed_in`, after `loadSession`. */
export const session = { may_write: true };

export async function loadSession(signal) {
  if (session.actor) return;
  Object.assign(session, await get("session", {}, signal));
}
