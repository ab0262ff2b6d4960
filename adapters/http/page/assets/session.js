// Who is signed in.

import { get } from "./api.js";

/** The caller's `actor`, `namespace` and `may_write`, once `loadSession` has returned. */
export const session = { may_write: true };

export async function loadSession(signal) {
  if (session.actor) return;
  Object.assign(session, await get("session", {}, signal));
}
