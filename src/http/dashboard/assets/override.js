// Pause, pin and resume.

import { call, Problem } from "./api.js";
import { byId, fill } from "./dom.js";
import { count, time } from "./format.js";

const form = byId("override", HTMLFormElement);
const fields = { count: byId("count", HTMLInputElement), for: byId("for", HTMLInputElement) };
const resume = byId("resume", HTMLButtonElement);
const error = byId("override-error", HTMLElement);
const done = byId("override-done", HTMLElement);

let target = { path: "", changed() {} };

/** @param {Pool} pool */
function describe({ override }) {
  if (!override) return "Pause leaves the workers as they are. Pin holds a count.";
  const what = override.count === null ? "Paused" : `Pinned at ${count(override.count, "worker")}`;
  return `${what} until ${override.until ? time(override.until) : "you resume"}.`;
}

/** @param {Problem | null} problem */
function showProblem(problem) {
  const doubt = problem?.status === 0 ? " The change may not have been made." : "";
  // The API names its own fields, in backticks.
  const message = problem?.message
    .replace(/^`count`/, "The count")
    .replace(/^`for`/, "The duration");
  fill(error, message && message.replaceAll("`", "") + doubt);
  for (const [name, field] of Object.entries(fields)) {
    field.setAttribute("aria-invalid", `${name === problem?.field}`);
  }
}

/** @param {{ pause: true } | { count: number } | null} override Null resumes. */
async function send(override) {
  const asked = target;
  const request = override
    ? { method: "PUT", body: { ...override, for: fields.for.value.trim() || undefined } }
    : { method: "DELETE" };
  showProblem(null);
  try {
    /** @type {Pool} */
    const pool = await call(`${asked.path}/override`, request);
    if (asked !== target) return;
    drawOverride(pool);
    fill(done, override ? describe(pool) : "Resumed.");
  } catch (problem) {
    if (!(problem instanceof Problem)) throw problem;
    if (asked === target) showProblem(problem);
  }
  asked.changed();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  send({ count: fields.count.valueAsNumber });
});
byId("pause", HTMLButtonElement).addEventListener("click", () => send({ pause: true }));
resume.addEventListener("click", () => send(null));

/**
 * Points the form at a pool.
 * @param {string} path
 * @param {() => void} changed
 */
export function resetOverride(path, changed) {
  if (path !== target.path) form.reset();
  target = { path, changed };
  showProblem(null);
  fill(done);
}

/** @param {Pool} pool */
export function drawOverride(pool) {
  fill(byId("override-state", HTMLElement), describe(pool));
  resume.setAttribute("aria-disabled", `${!pool.override}`);
}
