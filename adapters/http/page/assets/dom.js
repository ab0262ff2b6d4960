// Builds elements. Strings only ever become text nodes, so markup in users' data stays text.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
// These would turn round the text that follows them, so they are shown as escapes.
const DIRECTION_CONTROLS = /[\u202a-\u202e\u2066-\u2069]/g;

/** Returns a new HTML element. An attribute such as `onclick` becomes an event listener. */
export function h(tag, attributes = {}, ...children) {
  return populate(document.createElement(tag), attributes, children);
}

/** Returns a new SVG element. It takes the same arguments as `h`. */
export function svg(tag, attributes = {}, ...children) {
  return populate(document.createElementNS(SVG_NAMESPACE, tag), attributes, children);
}

/**
 * Replaces an element's children. Nested arrays are flattened. Null, undefined and false are
 * skipped, so `condition && child` adds a child only if the condition holds. If one of the old
 * children had the keyboard's focus, its new counterpart gets it.
 */
export function setChildren(element, ...children) {
  const focused = document.activeElement;
  const focusKey = focused !== element && element.contains(focused) && identityOf(focused);
  const fragment = document.createDocumentFragment();
  for (const child of children.flat(Infinity)) {
    if (child != null && child !== false) fragment.append(withoutDirectionControls(child));
  }
  element.replaceChildren(fragment);
  if (focusKey) {
    const candidates = [...element.getElementsByTagName(focused.localName)];
    candidates.find((one) => identityOf(one) === focusKey)?.focus({ preventScroll: true });
  }
}

/** Returns a function that renders data into an element, unless that shows the same data. */
export function renderer(element, render) {
  let shown;
  return (...data) => {
    const json = JSON.stringify(data);
    if (json !== shown) setChildren(element, render(...data));
    shown = json;
  };
}

function withoutDirectionControls(child) {
  if (typeof child !== "string") return child;
  return child.replace(DIRECTION_CONTROLS, (mark) => `\\u${mark.charCodeAt(0).toString(16)}`);
}

/** Returns what a control is known by: its row and its label, or its own `data-key`. */
function identityOf(control) {
  const row = control.closest("tr, article");
  const rowName = row?.dataset.key ?? row?.firstElementChild.textContent;
  const label = control.getAttribute("aria-label") ?? control.getAttribute("name");
  return JSON.stringify([rowName, control.dataset.key ?? label ?? control.textContent]);
}

function populate(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) {
      element.addEventListener(name.slice("on".length), value);
    } else if (name === "style") {
      // The content security policy forbids the style attribute, but not the property.
      Object.assign(element.style, value);
    } else if (value === true) {
      element.setAttribute(name, "");
    } else if (value !== false && value != null) {
      element.setAttribute(name, value);
    }
  }
  setChildren(element, children);
  return element;
}
