// Refreshes one view, a call at a time, and not at all while the tab is hidden.

/** An answer that takes longer than this leaves what is shown stale. */
const LATE_MS = 5000;
const FIRST_RETRY_MS = 2000;
const LONGEST_WAIT_MS = 30_000;
/** A slow Muster is left alone for this many times as long as it took. */
const REST = 5;

export class Poller {
  /** @type {View | null} */
  #view = null;
  #round = new AbortController();
  #timer = 0;
  #failures = 0;
  #report;

  /** @param {{ fresh(): void, late(): void, failed(error: unknown): void }} report */
  constructor(report) {
    this.#report = report;
    document.addEventListener("visibilitychange", () => this.refresh());
  }

  /** @param {View | null} view Null stops it. */
  follow(view) {
    this.#view = view;
    this.#failures = 0;
    this.refresh();
  }

  /** Asks at once. An answer still on its way is dropped, as it may predate a change. */
  async refresh() {
    clearTimeout(this.#timer);
    this.#round.abort();
    if (!this.#view || document.hidden) return;
    this.#round = new AbortController();
    const { signal } = this.#round;
    const began = performance.now();
    if (this.#failures === 0) this.#timer = setTimeout(this.#report.late, LATE_MS);
    try {
      const wait = await this.#view.refresh(signal);
      if (signal.aborted) return;
      this.#failures = 0;
      this.#again(Math.max(wait, REST * (performance.now() - began)));
      this.#report.fresh();
    } catch (error) {
      if (signal.aborted) return;
      this.#again(FIRST_RETRY_MS * 1.5 ** this.#failures++);
      this.#report.failed(error);
    }
  }

  /** @param {number} wait */
  #again(wait) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.refresh(), Math.min(wait, LONGEST_WAIT_MS));
  }
}
