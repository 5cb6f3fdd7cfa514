//! One pass over the table: who is ready, who is dead, who is due a check, and how many there are.

use std::time::Duration;

use super::{Id, Report, Stage, Table, Tie, Worker};
use crate::policy::time::earliest;
use crate::policy::{Action, Settings, Time};

/// A worker that must show its readiness gets three start-up times for it, and at least this.
const SHORTEST_START: Duration = Duration::from_secs(60);
/// How long the silence of all is blamed on the network, and a dead worker is made up for.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(600);

/// The time, the settings, the start-up time, and how many workers the provider has.
type Terms<'a> = (Time, &'a Settings, Duration, u32);

/// The table summed up. Stray workers are in none of its counts.
#[derive(Debug, Default)]
pub struct Census {
    pub ready: u32,
    /// Neither starting nor ready, and yet they may be running: draining, written off, dead or stopping.
    pub leaving: u32,
    /// Of those that are starting or ready, how many are known to have come up.
    pub up: u32,
    /// When the starting workers should be ready, and how many at each time.
    pub due: Vec<(Time, u32)>,
    /// Of those that are starting, how many their provider says have yet to.
    pub pending: u32,
    pub reporting: u32,
    /// Tasks or leases that workers are known to hold.
    pub load: u64,
    /// Every worker that could hold a task has said how busy it is.
    pub knows_load: bool,
    /// It holds until this, unless a row changes.
    pub until: Time,
}

impl Census {
    pub fn starting(&self) -> u32 {
        self.due.iter().map(|&(_, count)| count).sum()
    }

    /// Workers that count as capacity.
    pub fn active(&self) -> u32 {
        self.starting() + self.ready
    }

    /// Workers that count towards `max`.
    pub fn total(&self) -> u32 {
        self.active() + self.leaving
    }

    fn wake(&mut self, now: Time, at: Time) {
        self.until = earliest(now, [self.until, at]);
    }

    fn add(&mut self, now: Time, worker: &Worker, settings: &Settings, startup: Duration) {
        let due = worker.due(startup);
        match (worker.stage, self.due.last_mut()) {
            (Stage::Ready, _) => self.ready += 1,
            (Stage::Starting, Some((at, count))) if *at == due => *count += 1,
            (Stage::Starting, _) => self.due.push((due, 1)),
            _ => self.leaving += 1,
        }
        self.pending += u32::from(worker.is_active() && worker.is_pending());
        self.up += u32::from(worker.is_active() && worker.up.is_some());
        if worker.is_alive() {
            self.reporting += u32::from(worker.report.is_some());
            self.load += u64::from(worker.load());
            let unstarted = worker.up.is_none() && worker.report.is_none() && now < due;
            // It may report before it first looks at its queue, and only a source would show a task there.
            let looked = worker.up.map(|up| up + settings.heartbeat.every / 2);
            let heard = worker.report.as_ref().map(|said| said.heard);
            let unsure =
                (settings.polls.is_empty() && heard < looked) || worker.is_silent(now, settings);
            self.knows_load &= unstarted || (worker.busy().is_some() && !unsure);
        }
    }
}

impl Table {
    /// Every worker has fallen silent together, which is likelier to be the network than they.
    pub fn suspects_network(&self, now: Time) -> bool {
        (self.all_silent_since).is_some_and(|since| now.since(since) < BENEFIT_OF_DOUBT)
    }

    /// Brings each row's stage and the census up to date, and asks for the checks that are due.
    /// Returns how long a worker took to start, if one has just shown that it is ready.
    pub fn review(&mut self, terms: Terms, actions: &mut Vec<Action>) -> Option<Duration> {
        let (now, settings, startup, running) = terms;
        let silence = self.silence(settings);
        self.gone.retain(|_, heard| now.since(*heard) < silence);
        let is_watched =
            |row: &Worker| row.is_alive() && (row.report.is_some() || row.check.passed);
        let all_silent = self.names.len() > 1
            && self.count(is_watched).min(running) > 1
            && self.count(|row| is_watched(row) && !row.is_silent(now, settings)) == 0;
        self.all_silent_since = all_silent.then(|| self.all_silent_since.unwrap_or(now));
        let judging = !self.suspects_network(now);
        let reports = |row: &Worker| row.report.is_some() && row.is_ours();
        let some_report = !self.names.is_empty() && self.count(reports) > 0;
        let time_to_start = (startup * 3).max(SHORTEST_START);
        let misses = settings.health.as_ref().map_or(u32::MAX, |it| it.misses);

        let doubt_ends = self.all_silent_since.map(|at| at + BENEFIT_OF_DOUBT);
        let mut census = Census {
            leaving: self.unlisted,
            knows_load: some_report,
            until: earliest(now, doubt_ends),
            ..Census::default()
        };
        let (mut took, mut dead) = (None, Vec::new());
        for (&id, worker) in &mut self.rows {
            let address = worker.check_address(settings).filter(|_| worker.is_alive());
            if let (Some(address), Some(health), Some(name)) =
                (address, &settings.health, &worker.name)
            {
                if now >= worker.check.next {
                    // An answer that never comes must not end the checks.
                    worker.check.next = now + health.timeout + health.every;
                    let worker = name.clone();
                    actions.push(Action::Check { worker, address });
                }
                census.wake(now, worker.check.next);
            }
            // Nothing can be asked of a worker that may be reporting under another name.
            let accountable = !worker.is_unclaimed() || worker.report.is_some();
            let must_report = (some_report && accountable)
                || (settings.heartbeat.expected && (accountable || worker.tie == Tie::Counted));
            let must_show = must_report || worker.report.is_some() || address.is_some();

            if matches!(worker.stage, Stage::Starting | Stage::Ready) {
                let due = worker.due(startup);
                let presumed = worker.up.is_some() || worker.platform_ready.unwrap_or(now >= due);
                let checked = address.is_none() || worker.check.passed || worker.up.is_some();
                // A wrapper reports before its command is ready.
                let (ready, shown) = match &worker.report {
                    Some(report) if report.wrapped && address.is_none() => {
                        (report.ready && presumed, false)
                    }
                    Some(report) => (report.ready && checked, true),
                    None if must_show => (!must_report && checked, true),
                    None => (presumed, worker.platform_ready.is_some()),
                };
                if ready && shown && worker.up.is_none() {
                    (worker.up, took) = (Some(now), worker.asked.map(|at| now.since(at)).or(took));
                }
                worker.stage = if ready { Stage::Ready } else { Stage::Starting };
                census.wake(now, due);
            }

            // The wait for a node or an image is not the worker's own time.
            if worker.is_pending() && worker.report.is_none() {
                let excused = worker.due(BENEFIT_OF_DOUBT).min(now);
                worker.watched_since = worker.watched_since.max(excused);
            }
            let unready = |said: &Report| !said.ready && worker.up.is_none();
            let unshown = worker.report.as_ref().map_or(must_report, unready)
                || (address.is_some() && !worker.check.passed);
            let ends = match (worker.stage, &worker.report) {
                (Stage::Dead(since), _) if worker.tie == Tie::Counted => since + BENEFIT_OF_DOUBT,
                _ if !worker.is_alive() || !accountable || !judging => Time::NEVER,
                _ if worker.check.passed && worker.check.failures >= misses => now,
                (_, Some(said)) if !unshown => said.moved + silence,
                (_, Some(said)) => (said.moved + silence).min(worker.watched_since + time_to_start),
                _ if unshown => worker.watched_since + time_to_start,
                _ => Time::NEVER,
            };
            census.wake(now, ends);
            census.wake(now, worker.late_at(settings));
            if now >= ends {
                dead.push(id);
            } else if worker.tie != Tie::Stray {
                census.add(now, worker, settings, startup);
            }
        }
        self.census = census;
        if dead.is_empty() {
            return took;
        }
        for id in dead {
            self.note_death(now, id, running, settings);
        }
        self.review(terms, actions).or(took)
    }

    /// A dead worker keeps its row until it has been stopped. Where it cannot be, the row loses its name
    /// and stands for the slot in the provider's count that is wasted.
    fn note_death(&mut self, now: Time, id: Id, running: u32, settings: &Settings) {
        let surplus = self.count(|worker| worker.tie != Tie::Stray) > running;
        let unstoppable = |row: &&Worker| matches!(row.tie, Tie::Counted | Tie::Stray);
        let Some(worker) = self.get(id).filter(unstoppable) else {
            return self.set_stage(id, Stage::Dead(now));
        };
        let wasted = worker.tie == Tie::Counted && worker.is_alive() && !surplus;
        // It still reports, though it is frozen or failing. One that fell silent may come back.
        match worker.report.as_ref().map(|said| now.since(said.heard)) {
            Some(quiet) if quiet < settings.heartbeat.silence() => self.bury(now, id, settings),
            _ => drop(self.remove(id)),
        }
        if wasted {
            self.insert(id, Worker::default());
            self.set_stage(id, Stage::Dead(now));
        }
    }
}
