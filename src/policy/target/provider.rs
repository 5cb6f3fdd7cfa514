//! What the provider is told of the desired count, and what its answers mean.

use muster_provider::ErrorClass;

use super::link::WATCH_EVERY;
use super::{Target, Verdict};
use crate::policy::crew::Member;
use crate::policy::{Action, FleetView, Limit, Listed, Reason, Time, Workers};

/// How many workers a warm pool starts at once, unless `batch` says.
const WARM_BATCH: u32 = 5;

impl Target {
    /// The provider's count covers draining workers too, until they are stopped by name.
    fn provider_count(&self, now: Time) -> u32 {
        let crew = &self.pool.crew;
        let staying = crew.count(|member| member.handle.is_some() && !member.is_doomed());
        let draining = crew
            .count(|member| member.handle.is_some() && !member.is_doomed() && !member.is_active());
        let count = (self.desired + draining).min(self.link.ceiling.at(now));
        if self.picks_workers() {
            count.max(staying)
        } else {
            count
        }
    }

    pub(super) fn note_read(
        &mut self,
        now: Time,
        result: Result<FleetView, ErrorClass>,
        list: Option<Vec<Listed>>,
    ) {
        let first = self.link.fleet.is_none();
        if let Some(list) = list {
            self.link.reads_each_write = true;
            self.pool
                .crew
                .reconcile(now, list, first, &self.pool.settings);
        }
        // Only the list shows that a worker has exited, and until then its seats are handed out.
        let every = match self.pool.settings.interval {
            interval if self.pool.crew.listed && self.pool.leases.in_use => {
                interval.min(WATCH_EVERY)
            }
            interval => interval,
        };
        self.link
            .note_read(now, result, self.provider_count(now), every);
        let Ok(fleet) = result else { return };
        let active = fleet.count.saturating_sub(
            self.pool
                .crew
                .count(|member| member.handle.is_some() && !member.is_active()),
        );
        if first {
            // What is running was wanted by somebody, so it goes only as any other surplus would.
            self.pool
                .roster
                .adopt(fleet.ready.unwrap_or(active).min(active));
            if self.desired > active && !self.restored {
                self.unwritten = Some(Reason::Initial {
                    count: self.desired,
                });
            }
            if active > self.desired || !self.restored {
                self.desired = self.desired.max(active);
                self.wanted_lately.push(now, self.desired);
            }
        }
        self.pool.roster.resize(now, active);
        if let Some(ready) = fleet.ready {
            let roster = &mut self.pool.roster;
            roster.trust_reports();
            if let Some(took) = roster.prove(now, ready, self.pool.learned.startup) {
                self.pool.learned.note_startup(took);
            }
            roster.note_down(now);
        }
    }

    pub(super) fn note_written(&mut self, now: Time, result: Result<(), ErrorClass>) {
        let before = self.link.fleet.map_or(0, |fleet| fleet.count);
        let Some(count) = self.link.note_written(now, result) else {
            return;
        };
        // The hold is for the new workers' sake, so it runs from when they were started.
        if self.unwritten.is_some() && count > before {
            self.last_scale_out = Some(now);
        }
        if !self.pool.crew.listed {
            self.pool.roster.resize(now, count);
        }
    }

    /// Lets what is known of each worker overrule what the roster presumes.
    pub(super) fn align_roster(&mut self, now: Time) {
        let pool = &self.pool;
        self.knows_each_worker |= pool.crew.beating
            || pool.leases.in_use
            || pool.settings.heartbeat.expected
            || pool.settings.health.is_some();
        if !self.knows_each_worker {
            return;
        }
        let (crew, roster) = (&self.pool.crew, &mut self.pool.roster);
        if crew.is_named() {
            roster.resize(now, crew.count(Member::is_active));
        }
        if crew.is_named() || self.pool.settings.heartbeat.expected {
            roster.trust_reports();
        }
        roster.prove(now, crew.workers().ready, self.pool.learned.startup);
    }

    pub(super) fn workers(&self, now: Time) -> Workers {
        let (crew, fleet) = (&self.pool.crew, self.link.fleet.unwrap_or_default());
        let mut workers = if crew.is_named() && self.knows_each_worker {
            crew.workers()
        } else {
            let ready = self.pool.ready(now);
            Workers {
                starting: self.pool.roster.total() - ready,
                ready,
                draining: 0,
            }
        };
        workers.draining += fleet.draining;
        workers
    }

    /// Gives the link its turn, and says why if that is the more pressing news.
    pub(super) fn call_provider(
        &mut self,
        now: Time,
        in_flight: u64,
        verdict: &mut Verdict,
    ) -> Option<Action> {
        let Some(found) = self.link.fleet.map(|fleet| fleet.count) else {
            if let Some(reason) = self.link.backoff.reason(now) {
                *verdict = Verdict::limited(Limit::Backoff, reason, verdict.until);
            }
            return self.link.call(now, None, Vec::new());
        };
        if let Some((None, _)) = self.pool.operators_word(now) {
            return self.link.call(now, None, Vec::new());
        }
        let count = self.provider_count(now);
        if found == count {
            self.unwritten = None;
        }
        let settings = &self.pool.settings;
        let warm = settings.single_use || (self.pool.leases.in_use && settings.slots == 1);
        let batch = settings
            .batch
            .or(warm.then_some(WARM_BATCH))
            .unwrap_or(u32::MAX);
        let postponed = self.postpone_shrink(now, found, count, in_flight);
        let write = postponed
            .is_none()
            .then_some(count.min(found.saturating_add(batch)));
        let action = self.link.call(now, write, self.doomed());

        match (&action, postponed, self.link.backoff.reason(now)) {
            (Some(Action::Retire(workers)), ..) => {
                verdict.reason = self.retiring.take().unwrap_or(Reason::Retire {
                    count: workers.len() as u32,
                });
            }
            (_, Some(postponed), _) if self.pool.overridden.is_some() => {
                (verdict.limit, verdict.until) = (postponed.limit, postponed.until);
            }
            (_, Some(postponed), _) => {
                *verdict = Verdict {
                    until: postponed.until.min(verdict.until),
                    ..postponed
                }
            }
            (Some(Action::Resize(_)), ..) => {
                verdict.reason = self.unwritten.unwrap_or(Reason::Correct {
                    found,
                    desired: count,
                });
            }
            (.., Some(reason)) if found != count || now < self.link.backoff.until() => {
                *verdict = Verdict::limited(Limit::Backoff, reason, verdict.until);
            }
            _ => {}
        }
        action
    }
}
