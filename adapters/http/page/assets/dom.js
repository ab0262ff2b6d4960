// Builds elements. Strings only ever become text nodes, so markup in users' data stays text.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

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
 * skipped, so `condition && child` adds a child only if the condition holds.
 */
export function setChildren(element, ...children) {
  const fragment = document.createDocumentFragment();
  for (const child of children.flat(Infinity)) {
    if (child != null && child !== false) fragment.append(child);
  }
  element.replaceChildren(fragment);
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
