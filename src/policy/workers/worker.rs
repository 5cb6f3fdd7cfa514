//! One row of the table.

use core::net::SocketAddr;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::policy::{Listed, Settings, Time};

#[derive(Debug, Clone, Default)]
pub struct Worker {
    /// What it calls itself in heartbeats, or else what its provider lists it as.
    pub name: Option<String>,
    pub tie: Tie,
    pub stage: Stage,
    /// When it was asked for, or one start-up before a late platform ran it. `None` if it was found running.
    pub asked: Option<Time>,
    /// Since when it is known to have come up. It may have said since that it is not ready.
    pub up: Option<Time>,
    /// Whether it is ready, where its provider says.
    pub platform_ready: Option<bool>,
    /// Its time to show a first heartbeat or to pass a first check runs from this.
    pub watched_since: Time,
    pub report: Option<Report>,
    pub check: Check,
    pub leases: u32,
    /// It was launched only to keep the pool at its floor.
    pub spare: bool,
}

/// What the provider has to do with a worker, and so how its end will show.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Tie {
    /// It is one of a fleet's count, and the platform picks who stops.
    #[default]
    Counted,
    /// Its fleet lists it, and can stop it by name.
    Listed(Listed),
    /// It sends heartbeats, but is none of the provider's.
    Stray,
    /// It was launched, and the call is open until it ends. `sent` is whether the call is known to have left.
    Attached { sent: bool },
    /// It was launched, and only its heartbeats can show its end.
    Detached,
}

/// A worker's life cycle. One that has gone has no row.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Stage {
    /// It has been asked for, and takes no work yet.
    #[default]
    Starting,
    Ready,
    Draining(Draining),
    /// It may be running, so it counts towards `max`, but it is not relied on.
    WrittenOff,
    /// It has shown no sign of life since then.
    Dead(Time),
    /// It is to end, with so many tasks still in hand.
    Stopping(u32),
}

/// It gets no new work, and is to finish what it has.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Draining {
    pub since: Time,
    pub notice: Notice,
    /// It may not be taken back: it is single-use and has been used, or its wrapper is leaving.
    pub spent: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Notice {
    #[default]
    Untold,
    /// A heartbeat has been answered with `drain`.
    Told,
    /// It has reported since, so it has taken nothing that its `busy` does not show.
    Heeded,
}

/// What its heartbeats have said.
#[derive(Debug, Clone, Default)]
pub struct Report {
    pub heard: Time,
    /// The last heartbeat whose `uptime`, if it gave one, had moved.
    pub moved: Time,
    pub ready: bool,
    pub busy: Option<u32>,
    pub wrapped: bool,
    pub address: Option<String>,
    pub metrics: BTreeMap<String, f64>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Check {
    pub passed: bool,
    /// In a row, since it last passed.
    pub failures: u32,
    pub next: Time,
}

/// The IP address and port in `10.0.0.5:80` or `http://10.0.0.5:80/`. A host name could lead anywhere.
pub fn socket(address: Option<&String>) -> Option<SocketAddr> {
    let address = address?.as_str();
    let bare = address.split_once("://").map_or(address, |(_, rest)| rest);
    bare.trim_end_matches('/').parse().ok()
}

impl Worker {
    pub fn new(tie: Tie, asked: Option<Time>) -> Self {
        let rest = Self::default();
        Self { tie, asked, ..rest }
    }

    pub fn listed(&self) -> Option<&Listed> {
        match &self.tie {
            Tie::Listed(listed) => Some(listed),
            _ => None,
        }
    }

    /// It is starting or ready, and so counts as capacity.
    pub fn is_active(&self) -> bool {
        matches!(self.stage, Stage::Starting | Stage::Ready) && self.tie != Tie::Stray
    }

    /// It is neither dead nor being stopped, so what it holds is still its own.
    pub fn is_alive(&self) -> bool {
        !matches!(self.stage, Stage::Dead(_) | Stage::Stopping(_))
    }

    pub fn is_dead(&self) -> bool {
        matches!(self.stage, Stage::Dead(_))
    }

    /// It is alive, and is one of the provider's.
    pub fn is_ours(&self) -> bool {
        self.is_alive() && self.tie != Tie::Stray
    }

    /// A wrapper's command can take a task before it is known to be up.
    pub fn may_have_begun(&self) -> bool {
        self.up.is_some() || self.is_wrapped()
    }

    /// Its provider knows it, and says that it has yet to start. Another would start no sooner.
    pub fn is_pending(&self) -> bool {
        self.platform_ready == Some(false) && !self.may_have_begun() && self.tie != Tie::Counted
    }

    pub fn is_attached(&self) -> bool {
        matches!(self.tie, Tie::Attached { .. })
    }

    /// Nothing will tell when it has ended.
    pub fn is_unwatched(&self) -> bool {
        self.tie == Tie::Detached && self.report.is_none()
    }

    /// It has not been watched ever since it was asked for, as after a restart.
    pub fn is_adopted(&self) -> bool {
        Some(self.watched_since) > self.asked
    }

    /// It has not been told its name and nothing was handed out under it, so any heartbeat may be its own.
    pub fn is_unclaimed(&self) -> bool {
        let anonymous = self.listed().is_some_and(|listed| listed.anonymous);
        (self.tie == Tie::Counted || (anonymous && self.is_active()))
            && self.report.is_none()
            && self.leases == 0
    }

    pub fn is_wrapped(&self) -> bool {
        self.report.as_ref().is_some_and(|report| report.wrapped)
    }

    pub fn busy(&self) -> Option<u32> {
        self.report.as_ref()?.busy
    }

    pub fn metric(&self, name: &str) -> Option<f64> {
        self.report.as_ref()?.metrics.get(name).copied()
    }

    /// Tasks or leases in hand, as far as is known.
    pub fn load(&self) -> u32 {
        self.busy().unwrap_or(0).max(self.leases)
    }

    pub fn address(&self) -> Option<&String> {
        let reported = self.report.as_ref().and_then(|said| said.address.as_ref());
        reported.or_else(|| self.listed()?.address.as_ref())
    }

    /// Where to check it. An address that only a heartbeat gave must lie in the networks that are allowed.
    pub fn check_address(&self, settings: &Settings) -> Option<SocketAddr> {
        let networks = &settings.health.as_ref()?.networks;
        let address = socket(self.address())?;
        let listed = socket(self.listed().and_then(|listed| listed.address.as_ref()));
        let ip = address.ip().to_canonical();
        (listed == Some(address) || networks.iter().any(|net| net.contains(&ip))).then_some(address)
    }

    /// When its next heartbeat is overdue.
    pub fn late_at(&self, settings: &Settings) -> Time {
        let liveness = settings.heartbeat;
        let overdue = liveness.every.mul_f64(1.5).min(liveness.silence() * 2 / 3);
        (self.report.as_ref()).map_or(Time::NEVER, |report| report.heard + overdue)
    }

    /// It has missed a heartbeat or a check, so its load is unknown.
    pub fn is_silent(&self, now: Time, settings: &Settings) -> bool {
        now >= self.late_at(settings) || (self.check.passed && self.check.failures > 0)
    }

    /// When it should be ready, going by the start-up time.
    pub fn due(&self, startup: Duration) -> Time {
        self.asked.map_or(Time::ORIGIN, |asked| asked + startup)
    }

    pub fn drain(&mut self, since: Time, spent: bool) {
        if matches!(self.stage, Stage::Starting | Stage::Ready) {
            let rest = Draining::default();
            self.stage = Stage::Draining(Draining { since, ..rest });
        }
        if let Stage::Draining(draining) = &mut self.stage {
            draining.spent |= spent;
        }
    }

    pub fn can_be_taken_back(&self) -> bool {
        matches!(self.stage, Stage::Draining(draining) if !draining.spent)
    }

    /// Lets a draining worker take work again. The next review finds whether it is ready.
    pub fn take_back(&mut self) {
        if self.can_be_taken_back() {
            self.stage = Stage::Starting;
        }
    }
}
