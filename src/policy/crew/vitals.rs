//! Who is ready, who is dead, and who is due a health check.

use core::net::SocketAddr;
use std::time::Duration;

use super::{Crew, Leaving, Member};
use crate::policy::{Action, Settings, Time};

/// A worker that must show its readiness gets three start-up times for it, and at least this.
const SHORTEST_START: Duration = Duration::from_secs(60);
/// A worker that has yet to pass a check is checked this often, so that it is used as soon as it can be.
const CHECK_STARTING_EVERY: Duration = Duration::from_millis(100);
/// How long the silence of all is blamed on the network, and a dead worker is made up for.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(600);

/// What a look at every member found.
#[derive(Debug)]
pub struct Review {
    pub dead: Vec<String>,
    /// How long the latest worker to show its readiness took.
    pub took: Option<Duration>,
    pub next: Time,
}

/// The IP address and port in `10.0.0.5:80` or `http://10.0.0.5:80/`. A host name could lead anywhere.
pub fn socket(address: &Option<String>) -> Option<SocketAddr> {
    let address = address.as_deref()?;
    let bare = address.split_once("://").map_or(address, |(_, rest)| rest);
    bare.trim_end_matches('/').parse().ok()
}

impl Member {
    /// Where to check it. An address that a heartbeat gave must lie in the networks that are allowed.
    fn check_address(&self, settings: &Settings) -> Option<SocketAddr> {
        let health = settings.health.as_ref()?;
        let address = socket(&self.address)?;
        let allowed = || {
            health
                .networks
                .iter()
                .any(|network| network.contains(&address.ip().to_canonical()))
        };
        (self.address_trusted || allowed()).then_some(address)
    }

    /// It has missed a heartbeat or a check, so its load is unknown.
    pub fn is_late(&self, now: Time, settings: &Settings) -> bool {
        let liveness = settings.heartbeat;
        let overdue = liveness.every.mul_f64(1.5).min(liveness.silence() * 2 / 3);
        self.heard.is_some_and(|at| now.since(at) > overdue)
            || (self.check.passed && self.check.failures > 0)
    }

    fn is_watched(&self) -> bool {
        !self.is_doomed() && (self.heard.is_some() || self.check.passed)
    }
}

impl Crew {
    pub fn note_check(&mut self, now: Time, id: &str, passed: bool, settings: &Settings) {
        if passed {
            self.note_sign_of_life(now);
        }
        if let (Some(member), Some(health)) = (self.members.get_mut(id), &settings.health) {
            let check = &mut member.check;
            check.passed |= passed;
            check.failures = if passed {
                0
            } else {
                check.failures.saturating_add(1)
            };
            check.next = now
                + if check.passed {
                    health.every
                } else {
                    health.every.min(CHECK_STARTING_EVERY)
                };
        }
    }

    /// When the network comes back, the first worker to be heard must not condemn the rest.
    pub(super) fn note_sign_of_life(&mut self, now: Time) {
        if self.all_silent_since.take().is_some() {
            self.forgive(now);
        }
    }

    /// Gives every member a fresh start, as after a time in which none could have been heard.
    pub fn forgive(&mut self, now: Time) {
        for member in self.members.values_mut() {
            member.heard = member.heard.map(|_| now);
            (member.moved, member.known_since, member.check.failures) = (now, now, 0);
        }
    }

    /// Every worker has fallen silent together, which is likelier to be the network than they.
    pub fn suspects_network(&self, now: Time) -> bool {
        self.all_silent_since
            .is_some_and(|since| now.since(since) < BENEFIT_OF_DOUBT)
    }

    /// Workers of a fleet of `count` that died lately where they cannot be stopped, and have no successor.
    pub fn dead_weight(&self, count: u32) -> u32 {
        (self.unstoppable_dead.len() as u32).min(count.saturating_sub(self.members.len() as u32))
    }

    /// Brings each member's readiness up to date, dooms or drops the dead, and asks for the checks that
    /// are due. `running` is how many workers the provider has: any more than that have simply left.
    pub fn review(
        &mut self,
        now: Time,
        settings: &Settings,
        startup: Duration,
        running: u32,
        actions: &mut Vec<Action>,
    ) -> Review {
        if std::mem::take(&mut self.new_terms) {
            self.forgive(now);
        }
        let silence = settings.heartbeat.silence();
        self.gone.retain(|_, heard| now.since(*heard) < silence);
        while self
            .unstoppable_dead
            .pop_front_if(|died| now.since(*died) > BENEFIT_OF_DOUBT)
            .is_some()
        {}

        let watched = self.count(Member::is_watched);
        let all_silent = watched.min(running) > 1
            && self.count(|member| member.is_watched() && member.is_late(now, settings)) == watched;
        self.all_silent_since = all_silent.then(|| self.all_silent_since.unwrap_or(now));
        let judging = !self.suspects_network(now);

        // Unless the config says that they send heartbeats, workers of which none does have given it up.
        let time_to_start = (startup * 3).max(SHORTEST_START);
        let overdue = |member: &Member| {
            !member.anonymous && !member.is_doomed() && now >= member.known_since + time_to_start
        };
        if self.beating
            && !settings.heartbeat.expected
            && self.count(|member| member.heard.is_some()) == 0
        {
            self.beating = self.count(overdue) == 0;
        }
        let expects_beat = settings.heartbeat.expected || self.beating;
        let mut review = Review {
            dead: Vec::new(),
            took: None,
            next: Time::NEVER,
        };
        for (id, member) in self
            .members
            .iter_mut()
            .filter(|(_, member)| !member.is_doomed())
        {
            let mut wake = |at: Time| {
                review.next = if at > now {
                    review.next.min(at)
                } else {
                    review.next
                }
            };
            let address = member.check_address(settings);
            if let Some(address) = address {
                if now >= member.check.next {
                    member.check.next = Time::NEVER;
                    actions.push(Action::Check {
                        worker: id.clone(),
                        address,
                    });
                }
                wake(member.check.next);
            }

            let must_beat = member.heard.is_some() || (expects_beat && !member.anonymous);
            let must_show = must_beat || address.is_some();
            let presumed = member.started.map_or(now, |started| started + startup);
            member.ready = match must_show {
                true => {
                    (!must_beat || member.said_ready)
                        && (address.is_none() || member.check.passed || member.was_ready)
                }
                false => member.was_ready || member.platform_ready.unwrap_or(now >= presumed),
            };
            if member.ready && !std::mem::replace(&mut member.was_ready, true) && must_show {
                review.took = member
                    .started
                    .map(|started| now.since(started))
                    .or(review.took);
            }

            let start_ends = member.known_since + time_to_start;
            let unproven = must_show
                && (!member.was_ready
                    || (must_beat && member.heard.is_none())
                    || (address.is_some() && !member.check.passed));
            let failing = settings.health.as_ref().is_some_and(|health| {
                member.check.passed && member.check.failures >= health.misses
            });
            let stopped = member.heard.is_some() && now >= member.moved + silence;
            if judging && (failing || stopped || (unproven && now >= start_ends)) {
                review.dead.push(id.clone());
            }
            wake(if unproven { start_ends } else { presumed });
            wake(member.heard.map_or(Time::NEVER, |_| member.moved + silence));
        }
        for id in &review.dead {
            self.note_death(now, id, running, settings);
        }
        review
    }

    fn note_death(&mut self, now: Time, id: &str, running: u32, settings: &Settings) {
        let surplus = self.members.len() as u32 > running;
        match self.members.get_mut(id) {
            Some(member) if member.handle.is_some() => {
                return member.leaving = Some(Leaving::Doomed);
            }
            // It still reports, though it is frozen or failing. One that fell silent may come back.
            Some(member)
                if member
                    .heard
                    .is_some_and(|at| now.since(at) < settings.heartbeat.silence()) =>
            {
                self.bury(now, id, settings)
            }
            _ => drop(self.members.remove(id)),
        }
        if !surplus && self.unstoppable_dead.len() < running as usize {
            self.unstoppable_dead.push_back(now);
        }
    }
}
