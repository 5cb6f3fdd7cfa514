// A pool's three charts, and the cursor that the pointer or the keys move across them.

import { drawChart, LEFT } from "./chart.js";
import { actionOf } from "./decisions.js";
import { byId, fill, html } from "./dom.js";
import { number, time } from "./format.js";
import { spansOf } from "./spans.js";

/** @type {Chart[]} */
const CHARTS = [
  {
    title: "Workers",
    lines: [
      { key: "workers", label: "running", filled: true },
      { key: "desired", label: "desired" },
    ],
  },
  {
    title: "Backlog",
    lines: [
      { key: "waiting", label: "waiting", filled: true },
      { key: "in_flight", label: "in flight" },
    ],
  },
  { title: "Demand", lines: [{ key: "rate", label: "tasks a second", filled: true }] },
];
/** The pointer settles on a decision that is within so many pixels. */
const SNAP = 6;

const charts = byId("charts", HTMLElement);
const range = byId("range", HTMLSelectElement);

/** @type {[PoolHistory, Decision[]]} */
let latest;
/** @type {Span[]} */
let spans = [];
/** @type {number | null} The cursor's time, which stays as the charts move on. */
let cursorAt = null;

function cursor() {
  const at = cursorAt;
  if (at === null) return null;
  const index = spans.findLastIndex((span) => span.at <= at);
  return Math.max(0, index);
}

/** @param {Span} span */
function decided({ marks }) {
  if (marks.length === 0) return "no call to the provider";
  const { kind, decision } = marks.find(({ kind }) => kind === "failed") ?? marks[0];
  const more = marks.length > 1 ? ` (and ${marks.length - 1} more)` : "";
  const why = kind === "failed" ? `it failed: ${decision.outcome.error}` : decision.reason.text;
  return `${actionOf(decision)}${more}, ${why}`;
}

function draw() {
  const width = charts.clientWidth;
  if (width === 0 || spans.length === 0) return;
  const index = cursor();
  fill(charts, ...CHARTS.map((chart) => drawChart(chart, spans, width, index)));

  const span = spans[index ?? spans.length - 1];
  const caption = `${time(span.at * 1000)}: ${decided(span)}`;
  const key = [
    html("span", { class: "out" }, "▲ scale out"),
    html("span", { class: "in" }, "▼ scale in"),
    html("span", { class: "failed" }, "✕ failed"),
    html("span", {}, "Point, or use the arrow keys, for details."),
  ];
  fill(byId("marked", HTMLElement), ...(index === null ? key : [caption]));

  const figures = CHARTS.flatMap(({ lines }) => lines).map(
    ({ key, label }) => `${number(span.levels?.[key] ?? 0)} ${label}`,
  );
  charts.ariaValueMax = `${spans.length - 1}`;
  charts.ariaValueNow = `${index ?? spans.length - 1}`;
  charts.ariaValueText = index === null ? "now" : `${caption}. ${figures.join(", ")}`;
}

/** @param {number | null} index */
function moveTo(index) {
  cursorAt = index === null ? null : spans[Math.max(0, Math.min(index, spans.length - 1))].at;
  draw();
}

/** @param {PointerEvent} event */
function point(event) {
  const { left, width } = charts.getBoundingClientRect();
  const each = (width - LEFT) / spans.length;
  const under = (event.clientX - left - LEFT) / each - 0.5;
  const near = spans
    .flatMap(({ marks }, index) => (marks.length ? [index] : []))
    .filter((index) => Math.abs(index - under) * each <= SNAP)
    .sort((a, b) => Math.abs(a - under) - Math.abs(b - under));
  moveTo(near[0] ?? Math.round(under));
}

charts.addEventListener("pointermove", point);
charts.addEventListener("pointerdown", point);
charts.addEventListener("pointerleave", ({ pointerType }) => {
  if (pointerType === "mouse") moveTo(null);
});
charts.addEventListener("blur", () => moveTo(null));
charts.addEventListener("keydown", (event) => {
  const from = cursor() ?? spans.length;
  /** @type {Record<string, number | null>} */
  const moves = {
    ArrowLeft: from - 1,
    ArrowRight: from + 1,
    PageUp: spans.findLastIndex(({ marks }, index) => index < from && marks.length > 0),
    PageDown: spans.findIndex(({ marks }, index) => index > from && marks.length > 0),
    Home: 0,
    End: spans.length - 1,
    Escape: null,
  };
  if (!(event.key in moves) || event.altKey || event.metaKey) return;
  event.preventDefault();
  if (moves[event.key] !== -1) moveTo(moves[event.key]);
});
range.addEventListener("input", () => drawTimeline(...latest));
// Drawing changes the height, which an observer may not do in the frame that told it.
new ResizeObserver(() => requestAnimationFrame(draw)).observe(charts);

/**
 * @param {PoolHistory} history
 * @param {Decision[]} decisions
 */
export function drawTimeline(history, decisions) {
  latest = [history, decisions];
  spans = spansOf(history, decisions, Number(range.value));
  draw();
}
