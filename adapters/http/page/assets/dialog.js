// Modal dialogs, and the fields of their forms.

import { errorAlert } from "./components.js";
import { h, setChildren } from "./dom.js";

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
      setChildren(errorMessage, error.message);
      submitButton.disabled = false;
    }
  }

  document.body.append(dialog);
  dialog.showModal();
}

export function field(label, control, hint) {
  return h("label", {}, h("span", {}, label), control, hint && h("small", {}, hint));
}

/** Returns a box for JSON. It has no placeholder, which could be taken for what will be sent. */
export function jsonTextarea(text = "", rows = 4) {
  const textarea = h("textarea", { rows, spellcheck: "false" });
  textarea.value = text;
  return textarea;
}

export function textInput(attributes = {}) {
  return h("input", { autocomplete: "off", autocapitalize: "off", ...attributes });
}

export function checkbox(label, attributes = {}) {
  const input = h("input", { type: "checkbox", ...attributes });
  return { input, element: h("label", { class: "check" }, input, label) };
}

/** Returns the field for the values that a fork or a retry sets, and a function that reads it. */
export function valuesField() {
  const textarea = jsonTextarea();
  const hint = 'Optional, such as {"total": 2000}. All that is still to come sees them.';
  return {
    element: field("Values to set", textarea, hint),
    text: () => jsonObjectText(textarea, "What is set"),
  };
}

/**
 * Returns a control's text, or throws unless it is JSON. The text is not parsed and serialised
 * again, because that would round large numbers.
 */
export function jsonText(control, description) {
  const text = control.value.trim();
  try {
    JSON.parse(text);
  } catch (error) {
    throw new Error(`${description} is not valid JSON: ${error.message}`);
  }
  return text;
}

/** Does the same for an object. An empty control gives an empty one. */
export function jsonObjectText(control, description) {
  const text = control.value.trim() ? jsonText(control, description) : "{}";
  if (!text.startsWith("{")) throw new Error(`${description} must be an object, such as {"a": 1}.`);
  return text;
}

/** Returns the text of an object, given the JSON text of each member. Null leaves one out. */
export function objectText(members) {
  const given = Object.entries(members).filter(([, text]) => text != null);
  return `{${given.map(([name, text]) => `${JSON.stringify(name)}: ${text}`).join(", ")}}`;
}
