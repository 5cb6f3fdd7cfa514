//! How many workers a fleet wants: the largest of what its queue and its rules ask, within bounds.

use super::auto::Auto;
use super::layers::Sum;
use super::rules::Gauge;
use super::{Target, Verdict};
use crate::policy::crew::Member;
use crate::policy::{Inputs, Limit, Reason, Time};

pub struct Want {
    pub sum: Sum,
    /// The largest count that a rule asks for.
    pub rules: u32,
    /// The part of the count that waits for neither a match failure nor the interval.
    pub at_once: u32,
    /// Why the count is what it is, where that is not simply the queue.
    pub cause: Option<Reason>,
    pub next: Time,
}

impl Target {
    fn sum(&self, now: Time, demand: &Inputs) -> Sum {
        let pool = &self.pool;
        let lately = pool
            .last_traffic
            .is_some_and(|at| now < at + pool.settings.interval);
        if !lately && demand.waiting + demand.in_flight == 0 {
            return Sum::default();
        }
        let sum = Sum::of(
            &pool.settings,
            demand,
            pool.turning_over(now) && !pool.leases.in_use,
        );
        let behind = pool
            .backlogged_since
            .is_some_and(|since| now.since(since) > pool.learned.startup);
        if behind && self.auto.as_ref().is_some_and(Auto::may_hurry) {
            sum.hurried(&pool.settings, demand)
        } else {
            sum
        }
    }

    /// Workers that were ready and can take no work now. A silent one counts only while a lease waits.
    fn sidelined(&self, now: Time) -> u32 {
        let pool = &self.pool;
        let silent =
            |member: &Member| pool.leases.unseated() > 0 && member.is_late(now, &pool.settings);
        pool.crew.count(|member| {
            member.is_active() && member.was_ready && (!member.ready || silent(member))
        })
    }

    pub(super) fn want(&mut self, now: Time, demand: &Inputs) -> Want {
        let (settings, startup) = (&self.pool.settings, self.pool.learned.startup);
        let mut sum = self.sum(now, demand);
        let for_queue = sum.count(settings.granularity);
        // A client is waiting for a lease's worker, and the reserve is there for the next one.
        let mut at_once = if self.pool.leases.in_use {
            for_queue.saturating_add(self.sidelined(now))
        } else {
            0
        };
        let (mut cause, mut next) = (None, Time::NEVER);

        if let Some(auto) = &self.auto {
            next = auto.deadline(now, startup);
            if let Some(burst) = auto
                .expected(now, startup)
                .filter(|burst| burst.workers >= for_queue)
            {
                (sum, at_once, cause) = (
                    sum.at_least(burst.workers),
                    burst.workers,
                    Some(burst.reason()),
                );
            }
        }
        if std::mem::take(&mut self.new_failure) {
            self.fast_path = self.fast_path.max(Some(sum.count(settings.granularity)));
        }

        let mut rules = 0;
        self.gauges
            .resize_with(settings.rules.len(), Gauge::default);
        for (index, (gauge, rule)) in self.gauges.iter_mut().zip(&settings.rules).enumerate() {
            let ask = gauge.ask(now, rule, &self.pool, demand, self.desired);
            // A rule that needs the count explains it better than one that only keeps it.
            let only_kept = matches!(cause, Some(Reason::Rule { value: None, .. }));
            if ask.count > rules.max(sum.count(1))
                || (ask.count == rules && only_kept && ask.value.is_some())
            {
                cause = Some(Reason::Rule {
                    index: index as u32,
                    metric: rule.metric,
                    value: ask.value,
                    count: ask.count,
                });
            }
            rules = rules.max(ask.count);
            if self.desired > 0 {
                next = next.min(
                    rule.period(&self.pool)
                        .map_or(Time::NEVER, |period| now + period),
                );
            }
        }
        Want {
            sum,
            rules,
            at_once: at_once.max(rules),
            cause,
            next,
        }
    }

    /// The shadow queue may think that tasks are done. Only a reading can let their workers go.
    pub(super) fn needed_as_read(&self, now: Time, demand: &Inputs) -> u32 {
        let as_read = self
            .pool
            .reading(now)
            .filter(|read| read.waiting > demand.waiting);
        as_read.map_or(0, |read| {
            self.sum(
                now,
                &Inputs {
                    waiting: read.waiting,
                    ..*demand
                },
            )
            .count(self.pool.settings.granularity)
        })
    }

    /// Cuts what is wanted to what is useful and allowed, and says what did so.
    pub(super) fn bound(&self, now: Time, want: &Want) -> (u32, Option<Verdict>) {
        let granularity = self.pool.settings.granularity;
        let for_queue = want.sum.count(granularity).max(self.fast_path.unwrap_or(0));
        let for_queue = for_queue.saturating_add(if for_queue > 0 {
            self.sidelined(now)
        } else {
            0
        });
        let for_rules = want.rules.div_ceil(granularity).saturating_mul(granularity);
        let wanted = for_queue.max(for_rules);
        let useful = for_queue
            .min(self.pool.saturation.cap(now, self.desired))
            .max(for_rules);

        let (floor, floor_limit, floor_reason) = self.pool.floor(now);
        let dead_weight = self
            .pool
            .crew
            .dead_weight(self.link.fleet.map_or(0, |fleet| fleet.count));
        // A rule that only holds the count has the dead in it already.
        let count = match useful.max(floor) {
            count if count == 0 || self.pool.crew.listed || count == for_rules => count,
            count => count.saturating_add(dead_weight),
        };
        let ceiling = self.link.ceiling.at(now);
        let (limit, reason) = if count > ceiling {
            self.link.ceiling.refusal(now, wanted.max(count))
        } else if floor > wanted {
            (floor_limit, floor_reason)
        } else if count < wanted {
            (Limit::Throughput, Reason::RateLimited { workers: count })
        } else {
            return (count, None);
        };
        (
            count.min(ceiling),
            Some(Verdict::limited(limit, reason, Time::NEVER)),
        )
    }
}
