//! Rules on metrics. Each gives the least count that satisfies it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::policy::pool::Pool;
use crate::policy::workers::Worker;
use crate::policy::{Aggregate, Reason, Rule, RuleKind, Time, whole};

const MOST_SAMPLES: u32 = 720;
const FEWEST_SAMPLES: u32 = 10;
/// Latency within this band of its target changes nothing.
const LATENCY_BAND: (f64, f64) = (0.7, 1.1);

/// A gauge for each of a pool's rules.
#[derive(Debug, Default)]
pub struct Rules(Vec<Gauge>);

impl Rules {
    /// The most that any rule asks for. One that needs that count explains it better than one that keeps it.
    pub fn ask(&mut self, pool: &Pool) -> Option<(u32, Reason)> {
        let (rules, mut most) = (&pool.settings.rules, None);
        self.0.resize_with(rules.len(), Gauge::default);
        for (index, (gauge, rule)) in (0..).zip(self.0.iter_mut().zip(rules)) {
            let (count, value) = gauge.ask(rule, pool);
            let rank = (count, value.is_some());
            if most.is_none_or(|(best, _)| rank > best) {
                most = Some((rank, Reason::Rule(index, rule.metric, value, count)));
            }
            if let Some(period) = rule.period(pool).filter(|_| pool.desired > 0) {
                pool.wake(pool.now + period);
            }
        }
        most.map(|((count, _), reason)| (count, reason))
    }
}

/// What one rule remembers.
#[derive(Debug, Default)]
struct Gauge {
    samples: VecDeque<(Time, f64)>,
    /// Since when there have been samples without a break.
    since: Option<Time>,
    /// The last change for latency: when, at what latency, and to what count.
    changed: Option<(Time, f64, u32)>,
}

impl Rule {
    /// Latency does not add up over workers.
    fn is_latency(&self) -> bool {
        self.metric.ends_with("latency")
    }

    /// One worker's figure. Where workers report no connections, its leases stand for them.
    pub fn of_worker(&self, worker: &Worker) -> Option<f64> {
        worker.metric(&self.metric).or(match &*self.metric {
            "connections" if worker.leases == 0 && worker.report.is_some() => None,
            "leases" | "connections" => Some(worker.leases.into()),
            "busy" => worker.busy().map(f64::from),
            _ => None,
        })
    }

    /// The pool's figure, and whether it speaks for every ready worker.
    fn sample(&self, pool: &Pool) -> Option<(f64, bool)> {
        let (demand, current, workers) = (&pool.figures, pool.desired, pool.workers.rows());
        match &*self.metric {
            "waiting" => return Some((demand.waiting as f64, true)),
            "in_flight" => return Some((demand.in_flight as f64, true)),
            "backlog" => return Some(((demand.waiting + demand.in_flight) as f64, true)),
            _ => {}
        }
        let from_leases =
            &*self.metric == "leases" || (&*self.metric == "connections" && pool.leases.is_used());
        let (mut sum, mut reporting, mut complete) = (0.0, 0, true);
        for worker in workers.filter(|row| row.is_alive() && row.name.is_some()) {
            let value = self.of_worker(worker).or(from_leases.then_some(0.0));
            sum += value.unwrap_or(0.0);
            reporting += u32::from(value.is_some());
            complete &= !worker.is_silent(pool.now, &pool.settings);
        }
        complete &= reporting >= pool.workers.census.ready.min(current);
        let unseated = u64::from(from_leases) * pool.leases.wanting();
        match (reporting, self.is_latency()) {
            (0, _) if pool.workers.census.active().max(current) > 0 => None,
            (1.., true) => Some((sum / f64::from(reporting), complete)),
            _ => Some((sum + unseated as f64, complete)),
        }
    }

    /// How often it takes a sample: once a heartbeat, within bounds on how many a window holds.
    fn period(&self, pool: &Pool) -> Option<Duration> {
        let every = pool.settings.heartbeat.every;
        let period = |window| every.clamp(window / MOST_SAMPLES, window / FEWEST_SAMPLES);
        self.window.map(period)
    }
}

impl Gauge {
    /// The count that the rule asks for, and the value that it goes by. With no value it cannot tell,
    /// and only keeps the pool from shrinking.
    fn ask(&mut self, rule: &Rule, pool: &Pool) -> (u32, Option<f64>) {
        let (current, sample) = (pool.desired, rule.sample(pool));
        let value = self.reduce(rule, pool, sample.map(|(value, _)| value));
        let count = match rule.kind {
            RuleKind::Target { target } => match value {
                Some(value) if rule.is_latency() => self.for_latency(rule, pool, value / target),
                Some(sum) => whole(sum / target),
                None => current,
            },
            // M workers must leave `per_instance × M + offset` free: M × (capacity − per_instance) ≥ load + offset.
            RuleKind::Headroom {
                capacity,
                per_instance,
                offset,
                hysteresis,
            } => {
                let (load, each) = (value.unwrap_or(0.0) + offset, capacity - per_instance);
                let leaves_more = (((load + hysteresis) / each) as u32).saturating_add(1);
                whole(load / each).max(current.min(leaves_more))
            }
        };
        // A silent worker's load is unknown, not zero.
        let known = value.is_some() && sample.is_some_and(|(_, complete)| complete);
        let asked = if known { count } else { count.max(current) };
        (asked, value.filter(|_| known || count >= current))
    }

    fn reduce(&mut self, rule: &Rule, pool: &Pool, sample: Option<f64>) -> Option<f64> {
        let (Some(window), Some(period)) = (rule.window, rule.period(pool)) else {
            return sample;
        };
        let (now, samples) = (pool.now, &mut self.samples);
        samples.drain(..samples.partition_point(|&(at, _)| now.since(at) >= window));
        if samples.is_empty() {
            self.since = None;
        }
        // With no worker there is nothing to measure, and zeros would only thin the first real samples.
        if pool.workers.census.active() == 0 && sample == Some(0.0) && samples.is_empty() {
            return sample;
        }
        let due = samples.back().map_or(now, |&(at, _)| at + period);
        if let Some(sample) = sample.filter(|_| now >= due) {
            samples.push_back((now, sample));
            self.since.get_or_insert(now);
        }
        if now.since(self.since?) < window && matches!(rule.kind, RuleKind::Target { .. }) {
            return None;
        }
        let values = samples.iter().map(|&(_, value)| value);
        let least = values.clone().fold(f64::MAX, f64::min);
        let most = values.clone().fold(0.0, f64::max);
        Some(match rule.aggregate {
            Aggregate::Max => most,
            Aggregate::Min => least,
            Aggregate::Range => most - least,
            Aggregate::Sum => values.sum(),
            Aggregate::Mean => values.sum::<f64>() / samples.len() as f64,
            Aggregate::Median => {
                let mut sorted: Vec<_> = values.collect();
                sorted.sort_unstable_by(f64::total_cmp);
                sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
            }
        })
    }

    /// Goes half the way that the ratio to the target suggests, and at most doubles. After a change it
    /// waits for the effect, and grows no further if latency stayed within a twentieth of what it was.
    fn for_latency(&mut self, rule: &Rule, pool: &Pool, ratio: f64) -> u32 {
        let (now, current, beats) = (pool.now, pool.desired, pool.settings.heartbeat.every * 2);
        let damped = whole(f64::from(pool.workers.census.ready) * (1.0 + ratio.min(3.0)) / 2.0);
        let settle = pool.startup() + rule.window.unwrap_or_default().max(beats);
        if let Some((at, before, count)) = self.changed
            && (now < at + settle
                || (ratio > LATENCY_BAND.1 && (0.95..1.25).contains(&(ratio / before))))
        {
            return count;
        }
        let count = match ratio {
            high if high > LATENCY_BAND.1 => damped.max(current),
            low if low < LATENCY_BAND.0 => {
                damped.min(current.saturating_sub(1)).max(current.min(1))
            }
            _ => current,
        };
        self.changed = (count != current).then_some((now, ratio, count));
        count
    }
}
