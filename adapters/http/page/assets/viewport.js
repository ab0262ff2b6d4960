// Pans and zooms an SVG scene.

const MIN_SCALE = 0.002;
const MAX_SCALE = 2.5;
const MAX_FIT_SCALE = 1.1;
const FIT_MARGIN = 28;
const DRAG_THRESHOLD = 4;
// Scrolling this far multiplies the scale by e.
const WHEEL_DISTANCE = 400;

/** A point of the scene is drawn at `point * scale + (x, y)` on the canvas. */
export class Viewport {
  x = 0;
  y = 0;
  scale = 1;
  /** Whether the view has changed since the last `fit`. */
  hasMoved = false;
  /** Whether the latest press of the pointer became a drag, in which case it is not a click. */
  wasDragged = false;

  #canvas;
  #scene;
  #onChange;
  /** The pointer's offset from the scene's origin while a button is held, and otherwise null. */
  #dragOffset = null;

  constructor(canvas, scene, onChange) {
    this.#canvas = canvas;
    this.#scene = scene;
    this.#onChange = onChange;
    canvas.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
    canvas.addEventListener("pointerdown", (event) => this.#onPointerDown(event));
    canvas.addEventListener("pointermove", (event) => this.#onPointerMove(event));
  }

  /** Returns a function that tells if a point of the scene is within `margin` of the canvas. */
  visibilityTest(margin = 0) {
    const { width, height } = this.#canvas.getBoundingClientRect();
    const slack = margin * this.scale;
    return (point) => {
      const left = this.x + point.x * this.scale;
      const top = this.y + point.y * this.scale;
      return left > -slack && left < width + slack && top > -slack && top < height + slack;
    };
  }

  centreOn(point, scale) {
    const { width, height } = this.#canvas.getBoundingClientRect();
    this.#moveTo(width / 2 - point.x * scale, height / 2 - point.y * scale, scale);
  }

  /** Shows the whole of a rectangle of the scene. */
  fit({ left, right, top, bottom }) {
    const { width, height } = this.#canvas.getBoundingClientRect();
    const widthScale = (width - 2 * FIT_MARGIN) / (right - left);
    const heightScale = (height - 2 * FIT_MARGIN) / (bottom - top);
    const scale = clamp(Math.min(widthScale, heightScale), MIN_SCALE, MAX_FIT_SCALE);
    this.centreOn({ x: (left + right) / 2, y: (top + bottom) / 2 }, scale);
    this.hasMoved = false;
  }

  /** Zooms around the pointer of an event, or else around the centre of the canvas. */
  zoom(factor, event) {
    const bounds = this.#canvas.getBoundingClientRect();
    const anchorX = event ? event.clientX - bounds.left : bounds.width / 2;
    const anchorY = event ? event.clientY - bounds.top : bounds.height / 2;
    const ratio = clamp(this.scale * factor, MIN_SCALE, MAX_SCALE) / this.scale;
    const x = anchorX - (anchorX - this.x) * ratio;
    const y = anchorY - (anchorY - this.y) * ratio;
    this.#moveTo(x, y, this.scale * ratio);
  }

  #moveTo(x, y, scale) {
    this.x = x;
    this.y = y;
    this.scale = scale;
    this.hasMoved = true;
    this.#scene.setAttribute("transform", `translate(${x} ${y}) scale(${scale})`);
    this.#onChange();
  }

  #onWheel(event) {
    event.preventDefault();
    this.zoom(Math.exp(-event.deltaY / WHEEL_DISTANCE), event);
  }

  #onPointerDown(event) {
    this.#dragOffset = { x: event.clientX - this.x, y: event.clientY - this.y };
    this.wasDragged = false;
  }

  #onPointerMove(event) {
    // The button may have been released outside the canvas, where there is no listener.
    if (!event.buttons) this.#dragOffset = null;
    if (!this.#dragOffset) return;
    const x = event.clientX - this.#dragOffset.x;
    const y = event.clientY - this.#dragOffset.y;
    if (Math.hypot(x - this.x, y - this.y) > DRAG_THRESHOLD) this.wasDragged = true;
    if (this.wasDragged) this.#moveTo(x, y, this.scale);
  }
}

function clamp(value, min, max) {
  return Math.min(Math.max(value, min), max);
}
