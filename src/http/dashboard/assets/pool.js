// One pool's page.

import { call, poolPath } from "./api.js";
import { badge, badges, isLate, workersOf } from "./badges.js";
import { drawDecisions, readDecisions, resetDecisions } from "./decisions.js";
import { byId, fill, tile } from "./dom.js";
import { count, duration, marked, money, number, sentence, time } from "./format.js";
import { layers } from "./layers.js";
import { drawOverride, resetOverride } from "./override.js";
import { reloadWarnings } from "./reloads.js";
import { drawTimeline } from "./timeline.js";
import { drawWorkers, resetWorkers } from "./workers.js";

const WAIT_MS = 2000;

/** @param {Pool} pool */
function figures(pool) {
  const { workers, inputs, backlog, spend } = pool;
  const states = Object.entries(workers).filter(([, many]) => many > 0);
  const byState = states.map(([state, many]) => `${number(many)} ${state}`).join(", ");
  const known = inputs.certainty;
  const oldest = backlog?.oldest_seconds;
  /** @type {(label: string, of: Figure, value: string, more?: string, tone?: string) => Element} */
  const figure = (label, of, value, more, tone) =>
    tile(label, marked(known[of], value), [known[of], more].filter(Boolean).join(", "), tone);
  const target = `target\u00a0${duration(pool.wait_target_seconds)}`;
  return [
    tile("Workers", number(workersOf(pool)), byState || "none running"),
    tile("Desired", number(pool.desired), `at most ${number(pool.ceiling)}`),
    figure(
      "Waiting",
      "waiting",
      number(inputs.waiting),
      oldest ? `oldest ${duration(oldest)}` : "",
    ),
    figure("In flight", "in_flight", number(inputs.in_flight)),
    figure(
      "Longest wait",
      "wait",
      duration(inputs.wait_seconds),
      target,
      isLate(pool) ? "warn" : "",
    ),
    figure("Demand", "arrival_rate", `${number(inputs.arrival_rate)}/s`, "recent\u00a0average"),
    tile("Estimated spend", money(spend.estimate), `since ${time(spend.since)}`),
  ];
}

/**
 * @param {string} name
 * @param {() => void} changed Called once the operator has changed the pool.
 * @returns {View}
 */
export function poolView(name, changed) {
  const path = poolPath(name);
  resetOverride(path, changed);
  resetDecisions();
  resetWorkers();
  return {
    element: byId("pool", HTMLElement),
    title: name,
    async refresh(signal) {
      /** @type {[Pool, PoolHistory, Decision[]]} */
      const [pool, history, decisions] = await Promise.all([
        call(path, { signal }),
        call(`${path}/history`, { signal }),
        readDecisions(path, signal),
      ]);
      const kind = badge(`${pool.model} · ${count(pool.slots, "slot")} a worker`, "plain");
      fill(byId("pool-reloads", HTMLElement), ...reloadWarnings(pool.refused_reloads));
      fill(byId("name", HTMLElement), pool.name);
      fill(byId("badges", HTMLElement), ...badges(pool), kind);
      fill(byId("reason", HTMLElement), sentence(pool.reason));
      const trouble = pool.trouble?.text !== pool.reason.text && pool.trouble;
      fill(byId("pool-trouble", HTMLElement), trouble && sentence(trouble));
      fill(byId("figures", HTMLElement), ...figures(pool));
      fill(byId("layers", HTMLElement), ...layers(pool));
      drawOverride(pool);
      drawTimeline(history, decisions);
      drawDecisions(decisions);
      drawWorkers(pool.worker_list);
      return WAIT_MS;
    },
  };
}
