// A table that draws one page of a long list.

import { byId, fill, html } from "./dom.js";
import { number } from "./format.js";

/** @template T */
export class Pager {
  /** @type {T[]} */
  #items = [];
  #empty = "";
  #page = 0;
  #size;
  #row;
  #nav;

  /**
   * @param {string} name The page has `#NAME-rows` and `#NAME-pager`.
   * @param {number} size
   * @param {(item: T) => Element} row
   */
  constructor(name, size, row) {
    this.body = byId(`${name}-rows`, HTMLElement);
    this.#nav = byId(`${name}-pager`, HTMLElement);
    this.#size = size;
    this.#row = row;
    this.#nav.addEventListener("click", ({ target }) => {
      if (!(target instanceof HTMLButtonElement)) return;
      this.#page += Number(target.value);
      this.#draw();
    });
  }

  rewind() {
    this.#page = 0;
  }

  /**
   * @param {T[]} items
   * @param {string} empty What to say if there are none.
   */
  show(items, empty) {
    this.#items = items;
    this.#empty = empty;
    this.#draw();
  }

  #draw() {
    const total = this.#items.length;
    const last = Math.ceil(total / this.#size) - 1;
    this.#page = Math.max(0, Math.min(this.#page, last));
    const first = this.#page * this.#size;
    const shown = this.#items.slice(first, first + this.#size);
    fill(this.body, ...shown.map(this.#row));

    const range = `${number(first + 1)}–${number(first + shown.length)} of ${number(total)}`;
    // A button that was truly disabled would drop the focus on reaching the end.
    /** @type {(text: string, value: number, atEnd: boolean) => Element} */
    const button = (text, value, atEnd) =>
      html("button", { type: "button", value, "aria-disabled": `${atEnd}` }, text);
    fill(
      this.#nav,
      html("span", { class: "soft" }, total ? range : this.#empty),
      last > 0 && button("Previous", -1, this.#page === 0),
      last > 0 && button("Next", 1, this.#page === last),
    );
  }
}
