//! The workers that are known by name, from their heartbeats or the provider's list, and their leases.

mod leases;
mod member;
mod vitals;

use std::collections::{BTreeMap, VecDeque};

pub use self::leases::{Leases, SavedLease};
pub use self::member::{Leaving, Member};
pub use self::vitals::Review;
use self::vitals::socket;
use super::{Beat, Listed, Refusal, Settings, Time, WorkerReport, Workers};

pub const MAX_METRICS: usize = 32;

#[derive(Debug, Default)]
pub struct Crew {
    pub members: BTreeMap<String, Member>,
    /// The provider lists its workers, and can stop one by name.
    pub listed: bool,
    /// A worker of this pool has sent a heartbeat, so the others are expected to.
    pub beating: bool,
    /// Workers that were stopped, with when each was last heard of. They must not join again.
    gone: BTreeMap<String, Time>,
    /// When workers died that the provider cannot stop, and may still count.
    unstoppable_dead: VecDeque<Time>,
    /// Since when every worker has been silent.
    all_silent_since: Option<Time>,
    /// What is asked of workers has changed, so none is to be judged by its past.
    pub new_terms: bool,
}

/// Twice `max` leaves room for workers on their way out.
fn limit(settings: &Settings) -> usize {
    2 * settings.max as usize + 16
}

impl Crew {
    pub fn heartbeat(
        &mut self,
        now: Time,
        id: &str,
        beat: Beat,
        settings: &Settings,
    ) -> Result<(), Refusal> {
        if let Some(heard) = self.gone.get_mut(id) {
            *heard = now;
            return Ok(());
        }
        let known = self.members.get(id);
        let new_metrics = beat
            .metrics
            .keys()
            .filter(|&name| known.is_none_or(|member| !member.metrics.contains_key(name)));
        if known.map_or(0, |member| member.metrics.len()) + new_metrics.count() > MAX_METRICS {
            return Err(Refusal::TooManyMetrics { limit: MAX_METRICS });
        }
        if known.is_none() {
            let unclaimed = self
                .members
                .iter()
                .find(|(_, member)| member.is_unclaimed());
            let member = match unclaimed.map(|(name, _)| name.clone()) {
                Some(name) => self.members.remove(&name).map(|member| member.claimed(now)),
                None if self.members.len() >= limit(settings) => {
                    return Err(Refusal::TooManyWorkers {
                        limit: limit(settings),
                    });
                }
                None => None,
            };
            self.members.insert(
                id.into(),
                member.unwrap_or(Member {
                    known_since: now,
                    ..Member::default()
                }),
            );
        }
        self.note_sign_of_life(now);

        let Some(member) = self.members.get_mut(id) else {
            return Ok(());
        };
        let uptime = beat.metrics.get("uptime");
        if uptime.is_none() || uptime != member.metrics.get("uptime") {
            member.moved = now;
        }
        member.said_ready = beat
            .ready
            .unwrap_or(member.said_ready || member.heard.is_none());
        member.heard = Some(now);
        member.busy = beat.busy.or(member.busy);
        member.metrics.extend(beat.metrics);
        if beat.address.is_some() && beat.address != member.address {
            if socket(&beat.address) != socket(&member.address) {
                (member.address_trusted, member.known_since) = (false, now);
                (member.check.passed, member.check.failures) = (false, 0);
            }
            member.address = beat.address;
        }
        if let Some(Leaving::Draining { told, heeded, .. }) = &mut member.leaving {
            *heeded = *told;
        }
        // A stray heartbeat says nothing of the workers that the provider lists.
        if !self.beating && (member.handle.is_some() || !self.listed) {
            (self.beating, self.new_terms) = (true, true);
        }
        Ok(())
    }

    /// Whether to answer this worker's heartbeat with `drain`.
    pub fn tell(&mut self, id: &str) -> bool {
        match self.members.get_mut(id).map(|member| &mut member.leaving) {
            Some(Some(Leaving::Draining { told, .. })) => *told = true,
            Some(None) => return false,
            Some(Some(Leaving::Doomed)) => {}
            None => return self.gone.contains_key(id),
        }
        true
    }

    /// A worker that the provider lists is stopped, to make sure. Any other is just forgotten.
    pub fn goodbye(&mut self, id: &str) {
        match self.members.get_mut(id) {
            Some(member) if member.handle.is_some() => member.leaving = Some(Leaving::Doomed),
            _ => drop(self.members.remove(id)),
        }
    }

    /// Forgets a worker that has ended, and turns away its last heartbeats.
    pub fn bury(&mut self, now: Time, id: &str, settings: &Settings) {
        if self.members.remove(id).is_none() {
            return;
        }
        if self.gone.len() >= limit(settings)
            && let Some((oldest, _)) = self.gone.iter().min_by_key(|&(_, heard)| heard)
        {
            self.gone.remove(&oldest.clone());
        }
        self.gone.insert(id.into(), now);
    }

    /// Matches the members with the provider's list. `first` says that they may be long running.
    pub fn reconcile(&mut self, now: Time, list: Vec<Listed>, first: bool, settings: &Settings) {
        self.listed = true;
        let mut list: BTreeMap<_, _> = list
            .into_iter()
            .map(|worker| (worker.id.clone(), worker))
            .collect();
        let mut ended = Vec::new();
        for (id, member) in &mut self.members {
            match list.remove(member.handle.as_ref().unwrap_or(id)) {
                Some(worker) => member.describe(worker),
                None if member.handle.is_some() => ended.push(id.clone()),
                None => {}
            }
        }
        ended.iter().for_each(|id| self.bury(now, id, settings));
        let unlisted = self
            .members
            .iter()
            .rev()
            .filter(|(_, member)| member.handle.is_none());
        let mut unlisted: Vec<_> = unlisted.map(|(id, _)| id.clone()).collect();
        for (id, worker) in list {
            let claimant = unlisted.pop_if(|_| worker.anonymous);
            match claimant.and_then(|id| self.members.get_mut(&id)) {
                Some(member) => member.describe(worker),
                None => {
                    let mut member = Member {
                        known_since: now,
                        started: (!first).then_some(now),
                        ..Member::default()
                    };
                    member.describe(worker);
                    self.members.insert(id, member);
                }
            }
        }
        if !self.beating
            && self.count(|member| member.handle.is_some() && member.heard.is_some()) > 0
        {
            (self.beating, self.new_terms) = (true, true);
        }
    }

    /// Whether the provider's list accounts for every member.
    pub fn is_named(&self) -> bool {
        self.listed && self.members.values().all(|member| member.handle.is_some())
    }

    pub fn count(&self, fits: impl Fn(&Member) -> bool) -> u32 {
        self.members.values().filter(|member| fits(member)).count() as u32
    }

    /// Tasks in flight by the workers' own word.
    pub fn busy(&self) -> u64 {
        self.members
            .values()
            .filter_map(|member| member.busy)
            .map(u64::from)
            .sum()
    }

    pub fn load(&self) -> u64 {
        self.members
            .values()
            .filter(|member| !member.is_doomed())
            .map(|member| u64::from(member.load()))
            .sum()
    }

    /// Whether `busy` speaks for all of so many ready workers.
    pub fn knows_busy(&self, ready: u32) -> bool {
        self.beating && self.count(|member| member.busy.is_some()) >= ready.max(1)
    }

    pub fn workers(&self) -> Workers {
        let ready = self.count(|member| member.is_active() && member.ready);
        let active = self.count(Member::is_active);
        Workers {
            starting: active - ready,
            ready,
            draining: self.members.len() as u32 - active,
        }
    }

    pub fn report(&self, now: Time, settings: &Settings) -> Vec<WorkerReport> {
        let report = |(id, member): (&String, &Member)| WorkerReport {
            id: id.clone(),
            state: match (
                member.is_active(),
                member.is_late(now, settings),
                member.ready,
            ) {
                (false, ..) => "draining",
                (_, true, _) => "silent",
                (.., true) => "ready",
                _ => "starting",
            },
            address: member.address.clone(),
            busy: member.busy,
            leases: member.leases,
            metrics: member.metrics.clone(),
        };
        self.members.iter().map(report).collect()
    }
}

impl Member {
    /// Nothing has been heard of it or handed out under its name, so it can take another.
    pub fn is_unclaimed(&self) -> bool {
        self.anonymous && self.heard.is_none() && self.leases == 0 && self.is_active()
    }

    /// What was presumed of the provider's worker does not hold for whoever now speaks for it.
    fn claimed(self, now: Time) -> Self {
        Self {
            started: self.started.filter(|_| !self.was_ready),
            known_since: now,
            was_ready: false,
            ..self
        }
    }

    fn describe(&mut self, worker: Listed) {
        (self.handle, self.anonymous, self.platform_ready) =
            (Some(worker.id), worker.anonymous, worker.ready);
        self.address = self.address.take().or(worker.address.clone());
        self.address_trusted =
            worker.address.is_some() && socket(&self.address) == socket(&worker.address);
    }
}
