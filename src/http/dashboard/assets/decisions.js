// A pool's decisions: reading them, and their table.

import { call } from "./api.js";
import { badge } from "./badges.js";
import { byId, html, numberCell } from "./dom.js";
import { number, sentence, time } from "./format.js";
import { Pager } from "./pager.js";

/** As many as Muster keeps. */
const ALL = 1000;
/** These are read each time, since an outcome can come after its decision. */
const LATEST = 50;

/** @type {Record<string, string>} */
const VERBS = { launch: "Launch", resize: "Resize to", retire: "Stop" };

const callsOnly = byId("calls-only", HTMLInputElement);
const pager = new Pager("decision", 10, row);

/** @type {Decision[]} */
let known = [];

/** @param {Decision} decision */
export const actionOf = ({ action }) =>
  action ? `${VERBS[action.op] ?? action.op} ${number(action.count)}` : "No call";

/** @param {Decision} decision */
function row(decision) {
  const { outcome } = decision;
  return html(
    "tr",
    {},
    html("th", { scope: "row", class: "soft" }, time(decision.at)),
    html(
      "td",
      { class: decision.action ? "" : "soft" },
      `${actionOf(decision)} `,
      outcome.status === "failed" && badge("Failed", "bad"),
      outcome.status === "dry_run" && badge("Dry run", "plain"),
    ),
    numberCell("Desired", number(decision.desired)),
    html(
      "td",
      { class: "why" },
      sentence(decision.reason),
      outcome.error &&
        !decision.reason.text.includes(outcome.error) &&
        html("p", { class: "error" }, outcome.error),
    ),
  );
}

/**
 * Newest first. All are read only if the latest do not join those already known.
 * @param {string} path
 * @param {AbortSignal} signal
 */
export async function readDecisions(path, signal) {
  /** @type {(limit: number) => Promise<{ decisions: Decision[] }>} */
  const read = (limit) => call(`${path}/decisions?limit=${limit}`, { signal });
  const { decisions } = await read(LATEST);
  if (decisions.length < LATEST) return decisions;
  // Ids can begin again after a restart, so the time must match too.
  const oldest = decisions[LATEST - 1];
  const join = known.findIndex(({ id, at }) => id === oldest.id && at === oldest.at);
  if (join < 0) return (await read(ALL)).decisions;
  return decisions.concat(known.slice(join + 1)).slice(0, ALL);
}

/** @param {Decision[]} decisions */
export function drawDecisions(decisions) {
  known = decisions;
  pager.show(callsOnly.checked ? known.filter(({ action }) => action) : known, "None yet.");
}

export function resetDecisions() {
  pager.rewind();
  known = [];
}

callsOnly.addEventListener("input", () => {
  pager.rewind();
  drawDecisions(known);
});
