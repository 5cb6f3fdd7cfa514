// All pools: their totals, and a list to search, filter and sort.

import { call } from "./api.js";
import { badge, badges, isCapped, isDegraded, isLate, workersOf } from "./badges.js";
import { byId, fill, html, numberCell, tile } from "./dom.js";
import { duration, marked, money, number, sentence } from "./format.js";
import { Pager } from "./pager.js";
import { reloadWarnings } from "./reloads.js";

const SHORTEST_WAIT_MS = 2000;
/** Each answer has every pool, so 10,000 of them are read every 15 s. */
const WAIT_A_POOL_MS = 1.5;

/** @type {Record<string, (pool: Pool) => boolean>} */
const FILTERS = {
  all: () => true,
  degraded: isDegraded,
  ok: (pool) => !isDegraded(pool),
  capped: isCapped,
  overridden: (pool) => pool.override !== null,
};

/**
 * The highest comes first, and equals go by name.
 * @type {Record<string, (pool: Pool) => number>}
 */
const RANKS = {
  trouble: (pool) => 4 * +isDegraded(pool) + 2 * +isCapped(pool) + +FILTERS.overridden(pool),
  name: () => 0,
  waiting: (pool) => pool.inputs.waiting,
  workers: workersOf,
  spend: (pool) => pool.spend.estimate,
};

const element = byId("overview", HTMLElement);
const search = byId("search", HTMLInputElement);
const filter = byId("filter", HTMLSelectElement);
const sort = byId("sort", HTMLSelectElement);
const pager = new Pager("pool", 50, row);
const byName = new Intl.Collator("en", { numeric: true }).compare;

/** @type {Pool[]} */
let pools = [];
/** @type {Pool[]} */
let listed = [];

/** @param {Pool} pool */
function row(pool) {
  const ceiling = html("span", { class: "soft" }, ` / ${number(pool.ceiling)}`);
  const { waiting, wait_seconds, certainty } = pool.inputs;
  const wait = marked(certainty.wait, duration(wait_seconds));
  const target = html("span", { class: "soft" }, ` / ${duration(pool.wait_target_seconds)}`);
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, html("a", { href: `#/pools/${pool.name}` }, pool.name)),
    html("td", {}, html("span", { class: "badges" }, ...badges(pool))),
    numberCell("Workers", number(workersOf(pool)), ceiling),
    numberCell("Waiting", marked(certainty.waiting, number(waiting))),
    numberCell("Wait", isLate(pool) ? badge(wait, "warn") : wait, target),
    numberCell("Spend", money(pool.spend.estimate)),
    html("td", { class: "why soft" }, sentence(pool.reason)),
  );
}

function drawTotals() {
  /** @param {(pool: Pool) => number | boolean} of */
  const sum = (of) => pools.reduce((total, pool) => total + Number(of(pool)), 0);
  /** @param {(pool: Pool) => number | boolean} of */
  const total = (of) => number(sum(of));
  /** A sum is measured only if every part is. @param {"waiting" | "in_flight"} figure */
  const tasks = (figure) => {
    const all = (/** @type {Certainty} */ certainty) =>
      pools.every((pool) => pool.inputs.certainty[figure] === certainty);
    const certainty = all("measured") ? "measured" : all("unknown") ? "unknown" : "estimated";
    const tasks = total((pool) => pool.inputs[figure]);
    return marked(certainty, tasks);
  };
  const hourly = sum((pool) => workersOf(pool) * pool.spend.worker_hour_price);
  const tone = pools.some(isDegraded) ? "bad" : "";
  fill(
    byId("totals", HTMLElement),
    tile("Pools", number(pools.length), `${total(FILTERS.overridden)} paused or pinned`),
    tile("Degraded", total(isDegraded), `${total(isCapped)} at their ceiling`, tone),
    tile("Workers", total(workersOf), `${total((pool) => pool.workers.starting)} starting`),
    tile("Waiting", tasks("waiting"), `${tasks("in_flight")} in flight`),
    tile("Estimated spend", money(sum(RANKS.spend)), `${money(hourly)} an hour now`),
  );
}

function arranged() {
  const words = search.value.toLowerCase().split(/\s+/);
  const rank = RANKS[sort.value];
  return pools
    .filter(FILTERS[filter.value])
    .filter(({ name, reason }) => {
      const text = `${name} ${reason.code} ${reason.text}`.toLowerCase();
      return words.every((word) => text.includes(word));
    })
    .sort((a, b) => rank(b) - rank(a));
}

/** The rows that are listed, with new figures. */
function unmoved() {
  const named = new Map(pools.map((pool) => [pool.name, pool]));
  return listed.flatMap((pool) => named.get(pool.name) ?? []);
}

function drawList() {
  // A link must not turn into another pool's while it has the focus.
  listed = pager.body.matches(":focus-within") ? unmoved() : arranged();
  pager.show(listed, pools.length ? "No pool matches." : "The config has no pools.");
}

for (const control of [search, filter, sort]) {
  control.addEventListener("input", () => {
    pager.rewind();
    drawList();
  });
}
addEventListener("keydown", (event) => {
  if (event.key !== "/" || element.hidden || event.target === search) return;
  event.preventDefault();
  search.select();
  search.focus();
});

/** @type {View} */
export const overview = {
  element,
  title: "Pools",
  async refresh(signal) {
    /** @type {{ pools: Pool[], refused_reloads?: RefusedReload[] }} */
    const answer = await call("v1/pools", { signal });
    pools = answer.pools.sort((a, b) => byName(a.name, b.name));
    fill(byId("overview-reloads", HTMLElement), ...reloadWarnings(answer.refused_reloads));
    drawTotals();
    drawList();
    return Math.max(SHORTEST_WAIT_MS, pools.length * WAIT_A_POOL_MS);
  },
};
