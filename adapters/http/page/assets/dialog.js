// Modal dialogs, and the fields of their forms.

import { errorAlert } from "./components.js";
import { h } from "./dom.js";

/** Opens a dialog with a form. If `onSubmit` throws, the dialog stays open and shows the error. */
export function openDialog({ title, content, submitLabel, onSubmit }) {
  const errorMessage = errorAlert();
  const submitButton = h("button", { class: "primary" }, submitLabel);
  const closeButton = h("button", { type: "button", onclick: () => dialog.close() }, "Close");
  const footer = h("footer", {}, closeButton, submitButton);
  const form = h("form", { onsubmit: submit }, h("h2", {}, title), content, errorMessage, footer);
  const dialog = h("dialog", { onclose: () => dialog.remove(), "aria-label": title }, form);

  async function submit(event) {
    event.preventDefault();
    submitButton.disabled = true;
    try {
      await onSubmit();
      dialog.close();
    } catch (error) {
      errorMessage.textContent = error.message;
      submitButton.disabled = false;
    }
  }

  document.body.append(dialog);
  dialog.showModal();
}

export function field(label, control, hint) {
  return h("label", {}, h("span", {}, label), control, hint && h("small", {}, hint));
}

export function jsonTextarea(placeholder, rows = 4) {
  return h("textarea", { rows, spellcheck: "false", placeholder });
}

/**
 * Returns a control's text, or throws unless it is a JSON object. The text is not parsed and
 * serialised again, because that would round large numbers.
 */
export function jsonObjectText(control, description) {
  const text = control.value.trim() || "{}";
  let value;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new Error(`${description} is not valid JSON: ${error.message}`);
  }
  if (value?.constructor !== Object) {
    throw new Error(`${description} must be an object, such as {"a": 1}.`);
  }
  return text;
}
