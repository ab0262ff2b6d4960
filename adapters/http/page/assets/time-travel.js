// Shows a stream's state at the position of a slider, or follows its latest one.

import { errorParagraph, PositionSlider, toolbar } from "./components.js";
import { setChildren } from "./dom.js";

export class TimeTravel {
  #slider = new PositionSlider((position) => this.seek(position));
  #options;
  #pinnedPosition; // Null follows the latest position.
  #latest = null;
  #requestedPosition = null;

  /** `loadState` reads an earlier state, and `renderState` gives what `container` is to show. */
  constructor({ at, ...options }) {
    this.#options = options;
    this.#pinnedPosition = Number.parseInt(at) || null;
    this.sliderRow = toolbar(this.#slider.input, this.#slider.label);
  }

  async update(latest) {
    this.#latest = latest;
    await this.#render();
  }

  seek(position) {
    this.#pinnedPosition = position < this.#latest.position ? position : null;
    history.replaceState(null, "", this.#options.urlAt(this.#pinnedPosition));
    this.#render();
  }

  async #render() {
    const position = this.#pinnedPosition ?? this.#latest.position;
    this.#slider.update(position, this.#latest.position);
    if (position === this.#requestedPosition) return;
    this.#requestedPosition = position;
    const content = await this.#load(position).catch((error) => errorParagraph(error.message));
    // The slider may have moved again while this request was under way.
    if (position === this.#requestedPosition) setChildren(this.#options.container, content);
  }

  async #load(position) {
    const { loadState, renderState } = this.#options;
    return renderState(this.#pinnedPosition ? await loadState(position) : this.#latest, position);
  }
}
