// Makes a form from a JSON Schema. The server checks what is sent, so this only has to ask well.

import { linkButton } from "./components.js";
import { field, jsonText, jsonTextarea, objectText, textInput } from "./dialog.js";
import { h, setChildren } from "./dom.js";

const MAX_REFERENCES = 10;
const JSON_NUMBER = "-?(0|[1-9]\\d*)(\\.\\d+)?([eE][+\\-]?\\d+)?";
const INPUT_TYPES = { password: "password", date: "date", email: "email", uri: "url" };

/**
 * Returns `{ element, text }`, where `text()` gives the JSON that the form shows, or throws.
 * An object gets a field for each property. With no schema, there is one box named `label`.
 */
export function schemaForm(schema, label) {
  const root = schema ? resolve(schema, schema) : {};
  const element = h("div", { class: "fields" });
  const form = { element };

  function showJson(text) {
    const textarea = jsonTextarea(text, 5);
    textarea.required = true;
    setChildren(element, field(label, textarea, "As JSON."));
    form.text = () => jsonText(textarea, `The ${label.toLowerCase()}`);
    return textarea;
  }

  if (root.properties && Object.keys(root.properties).length) {
    const controls = Object.entries(root.properties).map(([name, property]) => {
      const resolved = resolve(property, schema);
      return [name, controlFor(resolved, resolved.title ?? name, root.required?.includes(name))];
    });
    const toText = (read) =>
      objectText(Object.fromEntries(controls.map(([name, control]) => [name, read(control)])));
    const editAsJson = () => showJson(toText((control) => control.draft())).focus();
    const fields = controls.map(([, control]) => control.element);
    setChildren(element, fields, linkButton("Edit as JSON", editAsJson));
    form.text = () => toText((control) => control.text());
  } else if (root.enum || ["boolean", "string", "number", "integer"].includes(root.type)) {
    const control = controlFor(root, root.title ?? label, true);
    setChildren(element, control.element);
    form.text = control.text;
  } else {
    showJson(root.type === "array" ? "[]" : "{}");
  }
  return form;
}

/** Follows references, and takes "a value or null" for that value. */
function resolve(schema, root) {
  let resolved = typeof schema === "object" ? schema : {};
  for (let step = 0; step < MAX_REFERENCES; step++) {
    const { $ref, anyOf, ...rest } = resolved;
    const choices = anyOf?.filter((choice) => choice.type !== "null");
    if ($ref?.startsWith("#/")) {
      const steps = $ref.split("/").slice(1);
      resolved = { ...steps.reduce((part, name) => part?.[name], root), ...rest };
    } else if (choices?.length === 1) {
      resolved = { ...choices[0], ...rest };
    } else {
      break;
    }
  }
  return resolved;
}

/** Returns a labelled control. Its `text()` is null while it is empty, so it is left out. */
function controlFor(schema, label, isRequired) {
  const { input, encode } = inputFor(schema, label);
  input.required = Boolean(isRequired);
  const hint = [!isRequired && "Optional.", schema.description].filter(Boolean).join(" ");
  return {
    element: field(label, input, hint),
    text: () => (input.value === "" ? null : encode(input.value, true)),
    draft: () => (input.value === "" ? null : encode(input.value, false)),
  };
}

function inputFor(schema, label) {
  const preset = schema.default ?? null;
  const presetJson = preset === null ? "" : JSON.stringify(preset);
  const choices = schema.enum ?? (schema.type === "boolean" && [true, false]);
  if (choices) {
    const input = h("select", {}, h("option", { value: "" }, "Choose…"), choices.map(option));
    input.value = presetJson;
    return { input, encode: (text) => text };
  }
  if (schema.type === "string") {
    const input = textInput({ type: INPUT_TYPES[schema.format] ?? "text", value: preset });
    return { input, encode: (text) => JSON.stringify(text) };
  }
  if (schema.type === "number" || schema.type === "integer") {
    const input = textInput({ pattern: JSON_NUMBER, title: "A number", value: presetJson });
    return { input, encode: (text) => text };
  }
  const input = jsonTextarea(presetJson, 2);
  return { input, encode: (text, isFinal) => (isFinal ? jsonText(input, label) : text) };
}

function option(value) {
  const names = new Map([
    [true, "Yes"],
    [false, "No"],
  ]);
  const text = names.get(value) ?? (typeof value === "string" ? value : JSON.stringify(value));
  return h("option", { value: JSON.stringify(value) }, text);
}
