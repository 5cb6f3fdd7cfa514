//! What must hold before a fleet gets smaller.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Target, Verdict};
use crate::policy::{Drain, Limit, Reason, Time};

/// Tasks fit in the platform's grace if it is this many task times: then nearly all of them do.
const TASK_TIMES_IN_GRACE: u32 = 5;
/// A quiet moment is waited for this long, or half of `drain`, before intake is paused to make one.
const PAUSE_AFTER: Duration = Duration::from_secs(20);

/// Every worker is being told to take no work, so that the platform can stop any of them.
#[derive(Debug)]
pub struct IntakePause {
    pub to: u32,
    /// Workers that have been told, and those that have reported since.
    told: BTreeSet<String>,
    heeded: BTreeSet<String>,
}

impl IntakePause {
    pub fn note_heartbeat(&mut self, worker: &str) {
        if !self.told.insert(worker.into()) {
            self.heeded.insert(worker.into());
        }
    }
}

impl Target {
    pub(super) fn may_shrink(&self, now: Time) -> bool {
        self.pool.backlog_known(now) && !self.pool.crew.suspects_network(now)
    }

    pub(super) fn blind(&self, now: Time) -> Verdict {
        let reason = if self.pool.crew.suspects_network(now) {
            Reason::WorkersSilent
        } else {
            self.pool.unknown_backlog(now)
        };
        Verdict::limited(Limit::UnknownBacklog, reason, Time::NEVER)
    }

    /// Scales in once the lower count has stood, the hold has passed, and work in flight has drained.
    pub(super) fn scale_in(&mut self, now: Time, wanted: u32, in_flight: u64) -> Verdict {
        let draining_since = self.draining_since.take().unwrap_or(now);
        let to = match self.lowest_allowed(now, wanted) {
            Ok(to) => to,
            Err(verdict) => return verdict,
        };
        if !self.is_safe_to_stop_any(now, in_flight)
            && let Some(wait) = self.wait_for_drain(now, draining_since, to, in_flight)
        {
            self.draining_since = Some(draining_since);
            return self
                .pause_intake_if_due(now, draining_since, to)
                .unwrap_or(wait);
        }
        self.shrink_to(now, to, in_flight, self.is_safe_to_stop_any(now, in_flight))
    }

    fn shrink_to(&mut self, now: Time, to: u32, in_flight: u64, safe: bool) -> Verdict {
        let from = self.desired;
        let reason = if safe {
            Reason::ScaleIn { from, to }
        } else {
            Reason::DrainExpired {
                from,
                to,
                in_flight,
            }
        };
        if self.pool.settings.scale_in_step.is_some() {
            self.removed.push_back((now, from - to));
        }
        self.set_desired(now, to, reason);
        // The next step down, if there is one, has a wait of its own to report.
        Verdict {
            until: now + self.pool.settings.interval.min(Duration::from_secs(1)),
            ..Verdict::free(reason)
        }
    }

    /// The count that everything but work in flight allows, or what keeps it where it is.
    fn lowest_allowed(&mut self, now: Time, wanted: u32) -> Result<u32, Verdict> {
        if !self.may_shrink(now) {
            return Err(self.blind(now));
        }
        let (settings, desired) = (&self.pool.settings, self.desired);
        let (peak, peak_ends) = self.wanted_lately.peak(now, settings.stabilization);
        let hold_ends = self
            .last_scale_out
            .map_or(now, |at| at + settings.hold(self.pool.learned.startup));
        let wait = |limit, reason: fn(u32, Duration) -> Reason, until: Time| {
            Err(Verdict::limited(
                limit,
                reason(wanted, until.since(now)),
                until,
            ))
        };
        if now < hold_ends && (peak < desired || peak_ends < hold_ends) {
            return wait(
                Limit::Hold,
                |wanted, left| Reason::Holding { wanted, left },
                hold_ends,
            );
        }
        if peak >= desired {
            return wait(
                Limit::Stabilization,
                |wanted, left| Reason::Stabilizing { wanted, left },
                peak_ends,
            );
        }
        if let Some(verdict) = self.cooling_down(now, wanted) {
            return Err(verdict);
        }
        let (keep, keep_ends) = self
            .auto
            .as_ref()
            .and_then(|auto| auto.keep(now))
            .unwrap_or((0, now));
        let keep = keep.next_multiple_of(settings.granularity);
        if keep >= desired {
            let reason = Reason::WorthKeeping {
                workers: desired,
                left: keep_ends.since(now),
            };
            return Err(Verdict::limited(Limit::Stabilization, reason, keep_ends));
        }
        let mut to = peak.max(keep);

        if let Some(step) = settings.scale_in_step {
            while self
                .removed
                .pop_front_if(|&mut (at, _)| at + step.per <= now)
                .is_some()
            {}
            let room = step
                .count
                .saturating_sub(self.removed.iter().map(|&(_, count)| count).sum());
            if let (0, Some(&(at, _))) = (room, self.removed.front()) {
                return wait(
                    Limit::ScaleInStep,
                    |wanted, left| Reason::Stepping { wanted, left },
                    at + step.per,
                );
            }
            to = to.max(desired.saturating_sub(room));
        }
        let protected = self
            .pool
            .crew
            .count(|member| member.is_active() && self.is_protected(now, member));
        // A platform that picks for itself might pick a protected worker.
        if protected >= desired || (protected > 0 && !self.picks_workers()) {
            return Err(Verdict::limited(
                Limit::RetireThreshold,
                Reason::Protected {
                    wanted,
                    workers: protected,
                },
                Time::NEVER,
            ));
        }
        Ok(to.max(protected))
    }

    /// `cooldown` bars any change for a while after one.
    pub(super) fn cooling_down(&self, now: Time, wanted: u32) -> Option<Verdict> {
        let ends = self.last_change? + self.pool.settings.cooldown;
        (now < ends).then(|| {
            Verdict::limited(
                Limit::Cooldown,
                Reason::CoolingDown {
                    wanted,
                    left: ends.since(now),
                },
                ends,
            )
        })
    }

    /// Nothing would be cut: there is no work, Muster drains workers by name, or tasks fit in the grace.
    fn is_safe_to_stop_any(&self, now: Time, in_flight: u64) -> bool {
        let pool = &self.pool;
        let fits = pool.turning_over(now)
            && pool.learned.task_time * TASK_TIMES_IN_GRACE <= pool.settings.grace;
        let unsure = || {
            pool.crew
                .count(|member| member.is_late(now, &pool.settings))
                > 0
        };
        self.picks_workers() || (in_flight == 0 && !unsure()) || (fits && !pool.leases.in_use)
    }

    fn drain_ends(&self, since: Time) -> Time {
        match self.pool.settings.drain {
            Drain::For(drain) => since + drain,
            Drain::Forever => Time::NEVER,
        }
    }

    /// The wait for work in flight that began at `since`, unless `drain` has run out.
    fn wait_for_drain(
        &self,
        now: Time,
        since: Time,
        wanted: u32,
        in_flight: u64,
    ) -> Option<Verdict> {
        let ends = self.drain_ends(since);
        let left = (ends != Time::NEVER).then(|| ends.since(now));
        (now < ends).then(|| {
            Verdict::limited(
                Limit::Drain,
                Reason::Draining {
                    wanted,
                    in_flight,
                    left,
                },
                ends,
            )
        })
    }

    fn pause_intake_if_due(&mut self, now: Time, since: Time, to: u32) -> Option<Verdict> {
        let due = since + PAUSE_AFTER.min(self.drain_ends(since).since(since) / 2);
        let all_beat = self.pool.crew.knows_busy(self.desired);
        (self.pool.settings.pause_intake && all_beat && now >= due).then(|| {
            self.intake_pause = Some(IntakePause {
                to,
                told: BTreeSet::new(),
                heeded: BTreeSet::new(),
            });
            Verdict::limited(
                Limit::Drain,
                Reason::IntakePaused { wanted: to },
                self.drain_ends(since),
            )
        })
    }

    /// Sees a pause of intake through. The backlog that the pause itself builds does not cancel it,
    /// unless it comes to need more workers than there are.
    pub(super) fn continue_intake_pause(&mut self, now: Time, count: u32) -> Option<Verdict> {
        let pause = self.intake_pause.as_ref()?;
        let (crew, to) = (&self.pool.crew, pause.to);
        let paused = |until| {
            Some(Verdict::limited(
                Limit::Drain,
                Reason::IntakePaused { wanted: to },
                until,
            ))
        };
        let Some(since) = self.draining_since else {
            // The lower count has been decided. Workers resume once the platform has carried it out.
            if !self.link.has_achieved(to) && self.link.backoff.streak().is_none() {
                return paused(Time::NEVER);
            }
            return self.resume_intake();
        };
        if count > self.desired || !self.may_shrink(now) {
            return self.resume_intake();
        }
        let empty = crew
            .members
            .iter()
            .all(|(id, member)| member.load() == 0 && pause.heeded.contains(id));
        if !empty && now < self.drain_ends(since) {
            return paused(self.drain_ends(since));
        }
        Some(self.shrink_to(now, to, crew.load(), empty))
    }

    fn resume_intake(&mut self) -> Option<Verdict> {
        // Slots that sat idle beside a backlog were no sign of a rate limit.
        (self.intake_pause, self.draining_since, self.pool.saturation) =
            (None, None, Default::default());
        None
    }

    /// A lower count that is written late, or over somebody else's, can cut work like any scale-in.
    pub(super) fn postpone_shrink(
        &mut self,
        now: Time,
        found: u32,
        count: u32,
        in_flight: u64,
    ) -> Option<Verdict> {
        let since = self.surplus_since.take().unwrap_or(now);
        if found <= count || found > self.link.ceiling.at(now) || self.intake_pause.is_some() {
            return None;
        }
        if !self.may_shrink(now) && self.pool.overridden.is_none() {
            return Some(self.blind(now));
        }
        if self.is_safe_to_stop_any(now, in_flight)
            || matches!(self.unwritten, Some(Reason::DrainExpired { .. }))
        {
            return None;
        }
        self.surplus_since = Some(since);
        self.wait_for_drain(now, since, count, in_flight)
    }
}
