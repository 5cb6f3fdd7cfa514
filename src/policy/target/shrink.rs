//! What must hold before a fleet gets smaller.

use super::{Target, Verdict};
use crate::policy::{Drain, Limit, Reason, Time};

impl Target {
    /// Scales in once the lower count has stood, the hold has passed, and work in flight has drained.
    pub(super) fn scale_in(&mut self, now: Time, wanted: u32, in_flight: u64) -> Verdict {
        let settings = &self.pool.settings;
        let (peak, peak_ends) = self.wanted_lately.peak(now, settings.stabilization);
        let hold = settings.hold(self.pool.learned.startup);
        let hold_ends = self.last_scale_out.map_or(now, |at| at + hold);
        let draining_since = self.draining_since.take().unwrap_or(now);

        if !self.pool.backlog_known(now) {
            return Verdict::limited(
                Limit::UnknownBacklog,
                self.pool.unknown_backlog(now),
                Time::NEVER,
            );
        }
        if peak >= self.desired && peak_ends >= hold_ends {
            let reason = Reason::Stabilizing {
                wanted,
                left: peak_ends.since(now),
            };
            return Verdict::limited(Limit::Stabilization, reason, peak_ends);
        }
        if now < hold_ends {
            let reason = Reason::Holding {
                wanted,
                left: hold_ends.since(now),
            };
            return Verdict::limited(Limit::Hold, reason, hold_ends);
        }
        let (keep, keep_ends) = self
            .auto
            .as_ref()
            .and_then(|auto| auto.keep(now))
            .unwrap_or((0, now));
        let keep = keep.next_multiple_of(settings.granularity);
        if keep >= self.desired {
            let reason = Reason::WorthKeeping {
                workers: self.desired,
                left: keep_ends.since(now),
            };
            return Verdict::limited(Limit::Stabilization, reason, keep_ends);
        }
        let (from, to) = (self.desired, peak.max(keep));

        let reason = if in_flight == 0 {
            Reason::ScaleIn { from, to }
        } else if let Some(wait) = self.wait_for_drain(now, draining_since, to, in_flight) {
            self.draining_since = Some(draining_since);
            return wait;
        } else {
            Reason::DrainExpired {
                from,
                to,
                in_flight,
            }
        };
        self.set_desired(to, reason);
        Verdict {
            until: peak_ends,
            ..Verdict::free(reason)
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
        let ends = match self.pool.settings.drain {
            Drain::For(drain) => since + drain,
            Drain::Forever => Time::NEVER,
        };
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

    /// A lower count that is written late, or over somebody else's, can cut work like any scale-in.
    pub(super) fn postpone_shrink(
        &mut self,
        now: Time,
        found: u32,
        in_flight: u64,
    ) -> Option<Verdict> {
        let since = self.surplus_since.take().unwrap_or(now);
        if found <= self.desired || found > self.link.ceiling.at(now) {
            return None;
        }
        if !self.pool.backlog_known(now) {
            return Some(Verdict::limited(
                Limit::UnknownBacklog,
                self.pool.unknown_backlog(now),
                Time::NEVER,
            ));
        }
        if in_flight == 0 || matches!(self.unwritten, Some(Reason::DrainExpired { .. })) {
            return None;
        }
        self.surplus_since = Some(since);
        self.wait_for_drain(now, since, self.desired, in_flight)
    }
}
