// The small pieces that all views share.

import { query } from "./api.js";
import { h } from "./dom.js";

export const MARKS = {
  pending: "·", ready: "○", enqueued: "○", running: "●", paused: "‖",
  completed: "✓", failed: "✕", skipped: "–", cancelled: "–",
};

export const session = { may_write: true };

export const address = (values) => `/${query(values)}`;

export function go(values) {
  history.pushState(null, "", address(values));
  dispatchEvent(new PopStateEvent("popstate"));
}

export const pill = (status) =>
  h("span", { class: `pill ${status}` }, h("i", { "aria-hidden": "true" }, MARKS[status]), status);

export const runLink = (id) => h("a", { class: "mono", href: address({ run: id }) }, id.slice(0, 8));

export const count = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;

export function duration(ms) {
  if (ms < 10) return `${ms.toFixed(1)} ms`;
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 60e3) return `${(ms / 1000).toFixed(1)} s`;
  if (ms < 3600e3) return `${Math.round(ms / 60e3)} min`;
  return ms < 172800e3 ? `${(ms / 3600e3).toFixed(1)} h` : `${Math.round(ms / 86400e3)} d`;
}

/** Returns milliseconds since the epoch, with the microseconds that `Date` drops. */
export const instant = (time) => Date.parse(time) + Number(time.slice(23, 26)) / 1000;

export function ago(time) {
  const ms = Date.now() - Date.parse(time);
  const text = ms < 60e3 ? "just now" : `${duration(ms)} ago`;
  return h("time", { datetime: time, title: time }, text);
}

export function brief(value, most = 80) {
  const text = JSON.stringify(value) ?? "";
  return text.length > most ? `${text.slice(0, most - 1)}…` : text;
}

export function block(value, kind = "") {
  const text = typeof value === "string" && kind ? value : JSON.stringify(value, null, 2);
  return h("pre", { class: kind, tabindex: 0 }, text.length > 20000 ? `${text.slice(0, 20000)}…` : text);
}

export const section = (title, ...content) => h("section", {}, h("h3", {}, title), content);

export const table = (headings, rows) =>
  h("table", {},
    headings && h("thead", {}, h("tr", {}, headings.map((title) => h("th", {}, title)))),
    h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell))))));

export const empty = (title, ...advice) => h("div", { class: "empty" }, h("h2", {}, title), advice);

/** A button that changes something, and so is off for a token that may only read. */
export const action = (label, onclick, kind = "") =>
  h("button", { class: kind, onclick, disabled: !session.may_write }, label);

export const field = (label, control, hint) =>
  h("label", {}, h("span", {}, label), control, hint && h("small", {}, hint));

/** Returns the text of a field if it holds a JSON object. */
export function objectText(control, name) {
  const text = control.value.trim() || "{}";
  try {
    if (JSON.parse(text)?.constructor === Object) return text;
  } catch (error) {
    throw new Error(`${name} is not valid JSON: ${error.message}`);
  }
  throw new Error(`${name} must be an object, such as {"a": 1}.`);
}

/** Asks in a dialog, which stays open with the reason if `submit` fails. */
export function ask(title, content, verb, submit) {
  const complaint = h("p", { class: "complaint", role: "alert" });
  const confirm = h("button", { class: "primary" }, verb);
  const onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit();
      dialog.close();
    } catch (error) {
      complaint.textContent = error.message;
      confirm.disabled = false;
    }
  };
  const dialog = h("dialog", { onclose: () => dialog.remove(), "aria-label": title },
    h("form", { onsubmit }, h("h2", {}, title), content, complaint,
      h("footer", {}, h("button", { type: "button", onclick: () => dialog.close() }, "Close"), confirm)));
  document.body.append(dialog);
  dialog.showModal();
}
