//! Draining by name, where the provider lets Muster pick the workers that stop.

use super::Target;
use crate::policy::crew::{Leaving, Member};
use crate::policy::{Drain, Reason, RuleKind, Time};

impl Target {
    /// Picking is worth it only if each worker's load is known.
    pub(super) fn picks_workers(&self) -> bool {
        let pool = &self.pool;
        (pool.crew.beating || (pool.leases.in_use && pool.settings.poll.is_none()))
            && pool.crew.is_named()
    }

    /// A worker's load for `retire_threshold`: the metric of a headroom rule, or else its tasks.
    fn weight(&self, member: &Member) -> f64 {
        let mut rules = self
            .pool
            .settings
            .rules
            .iter()
            .filter(|rule| matches!(rule.kind, RuleKind::Headroom { .. }));
        rules
            .find_map(|rule| rule.of_worker(member))
            .unwrap_or(0.0)
            .max(member.load().into())
    }

    pub(super) fn is_protected(&self, now: Time, member: &Member) -> bool {
        let settings = &self.pool.settings;
        settings
            .retire_threshold
            .is_some_and(|most| self.weight(member) > most || member.is_late(now, settings))
    }

    /// Drains workers, or takes them back, until as many are active as are desired.
    pub(super) fn steer(&mut self, now: Time) {
        let (crew, settings) = (&self.pool.crew, &self.pool.settings);
        let picks = self.picks_workers();
        let active = crew.count(Member::is_active);
        let ranked = |fits: &dyn Fn(&Member) -> bool| {
            let rank = |member: &Member| {
                (
                    member.was_ready,
                    member.is_late(now, settings),
                    self.weight(member),
                )
            };
            let mut members: Vec<_> = crew
                .members
                .iter()
                .rev()
                .filter(|(_, member)| fits(member))
                .collect();
            members.sort_by(|(_, a), (_, b)| {
                rank(a)
                    .partial_cmp(&rank(b))
                    .unwrap_or(std::cmp::Ordering::Equal)
            });
            members
                .into_iter()
                .map(|(id, _)| id.clone())
                .collect::<Vec<_>>()
        };
        if picks
            && active > self.desired
            && (self.may_shrink(now) || self.pool.overridden.is_some())
        {
            let surplus = ranked(&|member| member.is_active() && !self.is_protected(now, member));
            for id in surplus.iter().take((active - self.desired) as usize) {
                self.pool
                    .crew
                    .members
                    .entry(id.clone())
                    .and_modify(|member| member.drain(now, false));
            }
        } else if (active < self.desired || !picks) && crew.members.len() as u32 > active {
            let returnable = ranked(&|member| {
                matches!(member.leaving, Some(Leaving::Draining { spent: false, .. }))
            });
            let wanted = if picks {
                (self.desired - active) as usize
            } else {
                usize::MAX
            };
            for id in returnable.iter().rev().take(wanted) {
                self.pool
                    .crew
                    .members
                    .entry(id.clone())
                    .and_modify(|member| member.leaving = None);
            }
        }
    }

    /// Dooms the draining workers that are empty or out of time. Returns when the next will be.
    pub(super) fn finish_draining(&mut self, now: Time, in_flight: u64) -> Time {
        let (crew, settings) = (&self.pool.crew, &self.pool.settings);
        // Work that no worker has owned up to may be with one that does not say how busy it is.
        let unaccounted = in_flight > crew.load() + self.pool.leases.unseated();
        let (mut done, mut cut, mut next) = (Vec::new(), 0, Time::NEVER);
        for (id, member) in &crew.members {
            let Some(Leaving::Draining {
                since,
                heeded,
                spent,
                ..
            }) = member.leaving
            else {
                continue;
            };
            let takes_tasks = member.heard.is_some() && !spent && member.was_ready;
            let unsure = member.is_late(now, settings)
                || (member.busy.is_none() && member.was_ready && unaccounted);
            let empty = member.leases == 0
                && (spent || (self.weight(member) == 0.0 && !unsure && (heeded || !takes_tasks)));
            let ends = match settings.drain {
                Drain::For(drain) if !spent && !self.is_protected(now, member) => since + drain,
                _ => Time::NEVER,
            };
            if empty || (now >= ends && !crew.suspects_network(now)) {
                cut += if empty {
                    0
                } else {
                    u64::from(member.load().max(1))
                };
                done.push(id.clone());
            } else {
                next = next.min(ends);
            }
        }
        let from = crew.count(|member| !member.is_doomed());
        let to = from - done.len() as u32;
        if cut > 0 {
            self.retiring = Some(Reason::DrainExpired {
                from,
                to,
                in_flight: cut,
            });
        } else if to < from {
            self.retiring
                .get_or_insert(Reason::Retire { count: from - to });
        }
        for id in done {
            self.pool.crew.goodbye(&id);
        }
        next
    }

    /// The provider's names for the workers that are to be stopped now.
    pub(super) fn doomed(&self) -> Vec<String> {
        let doomed = self
            .pool
            .crew
            .members
            .values()
            .filter(|member| member.is_doomed());
        doomed.filter_map(|member| member.handle.clone()).collect()
    }
}
