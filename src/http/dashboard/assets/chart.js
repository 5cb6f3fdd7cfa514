// Draws one chart of steps, in SVG.

import { html, svg } from "./dom.js";
import { compact, number, toTheMinute, toTheSecond } from "./format.js";

/** The room for the vertical axis. */
export const LEFT = 38;
const TOP = 18;
const BOTTOM = 118;
const HEIGHT = 138;
const TICK_SECONDS = [10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200];
const TICK_ROOM = 76;
const MARK_ROOM = 8;
const SHAPES = { out: "m-4 3l4-7l4 7z", in: "m-4-4l4 7l4-7z", failed: "m-3-3l6 6m0-6l-6 6" };

/**
 * The least round number that is no lower than `value`, and whose half is whole.
 * @param {number} value
 */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  const tops = [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].map((factor) => factor * unit);
  return tops.find((top) => top >= value && top % 2 === 0) ?? value;
}

/**
 * @param {Span[]} spans
 * @param {number} width
 */
function timeAxis(spans, width) {
  const start = spans[0].at;
  const seconds = (spans[1].at - start) * spans.length;
  const scale = (width - LEFT) / seconds;
  const every = TICK_SECONDS.find((tick) => tick * scale >= TICK_ROOM) ?? seconds;
  const label = every < 60 ? toTheSecond : toTheMinute;
  const zone = new Date(start * 1000).getTimezoneOffset() * 60;
  const ticks = [];
  for (
    let at = Math.ceil((start - zone) / every) * every + zone;
    at < start + seconds;
    at += every
  ) {
    const x = LEFT + (at - start) * scale;
    if (x < width - TICK_ROOM / 3) ticks.push(svg("text", { x, y: HEIGHT - 4 }, label(at * 1000)));
  }
  return svg("g", { class: "times" }, ...ticks);
}

/**
 * Of marks that would overlap, failures are drawn, and else the earliest.
 * @param {Span[]} spans
 * @param {(index: number) => number} x
 */
function marks(spans, x) {
  const all = spans.flatMap((span, index) =>
    span.marks.map(({ kind }) => ({ kind, at: x(index + 0.5) })),
  );
  /** @type {typeof all} */
  const drawn = [];
  for (const mark of all.filter(({ kind }) => kind === "failed").concat(all)) {
    if (drawn.every(({ at }) => Math.abs(at - mark.at) >= MARK_ROOM)) drawn.push(mark);
  }
  return drawn.map(({ kind, at }) =>
    svg("path", { class: `mark ${kind}`, d: `M${at} 8${SHAPES[kind]}` }),
  );
}

/**
 * @param {Chart} chart
 * @param {Span[]} spans
 * @param {number} width
 * @param {number | null} cursor The span whose figures the legend gives, if not the last.
 */
export function drawChart({ title, lines }, spans, width, cursor) {
  const first = spans.findIndex(({ levels }) => levels);
  const known = spans.flatMap(({ levels }) => levels ?? []);
  const top = roundUp(Math.max(0, ...lines.flatMap(({ key }) => known.map((all) => all[key]))));
  /** @param {number} index */
  const x = (index) => LEFT + ((width - LEFT) * index) / spans.length;
  /** @param {number} value */
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * value) / top;

  const grid = [0, top / 2, top].flatMap((value) => [
    svg("path", { class: "grid", d: `M${LEFT} ${y(value)}H${width}` }),
    svg("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, compact(value)),
  ]);
  const paths = lines.flatMap(({ key, filled }) => {
    if (first < 0) return [];
    const steps = known.map((all, index) => `V${y(all[key])}H${x(first + index + 1)}`);
    const d = `M${x(first)} ${y(known[0][key])}${steps.join("")}`;
    return [
      filled && svg("path", { class: `area ${key}`, d: `${d}V${BOTTOM}H${x(first)}z` }),
      svg("path", { class: `line ${key}`, d }),
    ];
  });
  const { levels } = spans[cursor ?? spans.length - 1];
  const legend = lines.map(({ key, label }) =>
    html(
      "span",
      { class: `key ${key}` },
      `${label} `,
      html("b", {}, levels ? number(levels[key]) : "–"),
    ),
  );
  return html(
    "figure",
    {},
    html("figcaption", {}, html("h3", {}, title), ...legend),
    svg(
      "svg",
      { viewBox: `0 0 ${width} ${HEIGHT}`, height: HEIGHT, "aria-hidden": "true" },
      ...grid,
      ...paths,
      timeAxis(spans, width),
      ...marks(spans, x),
      cursor !== null &&
        svg("path", { class: "cursor", d: `M${x(cursor + 0.5)} ${TOP}V${BOTTOM}` }),
    ),
  );
}
