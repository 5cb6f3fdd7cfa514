// Cuts a pool's uneven history into equal spans for the charts.

const MOST_SPANS = 360;
const SHORTEST_RANGE = 60;
/** @type {Level[]} */
const LEVELS = ["waiting", "in_flight", "desired", "workers"];

/**
 * Each span has the highest of each level, so that no peak is lost, and the mean arrival rate.
 * @param {PoolHistory} history
 * @param {Decision[]} decisions Newest first.
 * @param {number} range Seconds. A shorter history is stretched to fit.
 * @returns {Span[]}
 */
export function spansOf({ now, samples }, decisions, range) {
  const seconds = Math.min(range, Math.max(SHORTEST_RANGE, now - (samples[0]?.at ?? now)));
  const step = Math.ceil(seconds / MOST_SPANS);
  // Spans begin at multiples of the step, so that their shapes stay as time moves on.
  const start = Math.floor((now - seconds) / step) * step;
  /** @param {number} at */
  const indexOf = (at) => Math.floor((Math.min(at, now) - start) / step);
  /** @type {Span[]} */
  const spans = Array.from({ length: indexOf(now) + 1 }, (_, index) => ({
    at: start + index * step,
    levels: null,
    marks: [],
  }));

  for (const [index, sample] of samples.entries()) {
    const lastSecond = (samples[index + 1]?.at ?? Number.POSITIVE_INFINITY) - 1;
    const [from, to] = [indexOf(sample.at), indexOf(lastSecond) + 1];
    for (const span of spans.slice(Math.max(0, from), Math.max(0, to))) {
      span.levels ??= { waiting: 0, in_flight: 0, desired: 0, workers: 0, rate: 0 };
      for (const level of LEVELS) span.levels[level] = Math.max(span.levels[level], sample[level]);
      const end = Math.min(span.at + step, now + 1);
      const overlap = Math.min(end, sample.at + sample.seconds) - Math.max(span.at, sample.at);
      if (overlap <= 0) continue;
      span.levels.rate += (sample.arrivals * overlap) / sample.seconds / (end - span.at);
    }
  }

  for (const [index, decision] of decisions.entries()) {
    if (!decision.action) continue;
    const kind = kindOf(decision, decisions[index + 1]);
    spans[indexOf(Date.parse(decision.at) / 1000)]?.marks.push({ kind, decision });
  }
  return spans;
}

/**
 * @param {Decision} decision
 * @param {Decision | undefined} before
 * @returns {Mark["kind"]}
 */
function kindOf({ action, outcome, desired }, before) {
  if (outcome.status === "failed") return "failed";
  const shrinks = action?.op === "resize" && desired < (before?.desired ?? 0);
  return shrinks || action?.op === "retire" ? "in" : "out";
}
