// The table of a pool's workers.

import { badge } from "./badges.js";
import { html, numberCell } from "./dom.js";
import { number } from "./format.js";
import { Pager } from "./pager.js";

/** @type {Record<string, "good" | "bad" | "note">} */
const TONES = { ready: "good", silent: "bad", starting: "note" };

const pager = new Pager("worker", 20, row);

/** @param {WorkerReport} worker */
function row({ id, state, address, busy, leases, metrics }) {
  const reported = Object.entries(metrics).map(([name, value]) => `${name} ${number(value)}`);
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, id),
    html("td", {}, badge(state, TONES[state] ?? "plain")),
    html("td", { class: "address" }, address),
    numberCell("Busy", busy === null ? "–" : number(busy)),
    numberCell("Leases", number(leases)),
    html("td", { class: "why soft" }, reported.join(", ")),
  );
}

/** @param {WorkerReport[] | undefined} workers Absent if the pool did not answer. */
export function drawWorkers(workers) {
  /** @param {WorkerReport} worker */
  const rank = ({ state }) => Number(state === "silent");
  const empty = workers
    ? "None is known by name. A worker that sends heartbeats is listed here."
    : "The pool did not list its workers just now.";
  pager.show(workers?.toSorted((a, b) => rank(b) - rank(a)) ?? [], empty);
}

export const resetWorkers = () => pager.rewind();
