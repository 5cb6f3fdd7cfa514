//! The one account of whether tasks are getting done, and whether more workers would help.

use std::time::Duration;

use super::plateau::Plateau;
use crate::policy::workers::Census;
use crate::policy::{Settings, Time};

/// Slots must sit idle beside a backlog for this long and a start-up, so that a lull proves nothing.
const IDLE_FOR: Duration = Duration::from_secs(5);
/// Tasks that no worker could be running get this long to be taken back, as many queues do by themselves.
const STRANDED_AFTER: Duration = Duration::from_secs(60);
/// Those that a new worker could be running get this long, if no task at all is seen to move.
const UNMOVED_FOR: Duration = Duration::from_secs(600);

/// The time, the settings, the start-up time, and how far behind the readings may be.
pub type Terms<'a> = (Time, &'a Settings, Duration, Duration);

/// What two readings in a row show.
pub struct Change {
    pub span: Duration,
    /// How long a busy pool may go without a finish.
    pub finish_within: Duration,
    /// At the first, and at the second.
    pub waiting: (u64, u64),
    /// Slots that are in use, as seen or as inferred.
    pub busy: u64,
    /// `None` where it cannot be seen.
    pub in_flight: Option<u64>,
    /// Tasks that left the backlog, and that ended. Arrivals that are hidden make both too low.
    pub taken: u64,
    pub finished: f64,
    pub hides_arrivals: bool,
    /// Every queue that has tasks waiting says that it keeps them from workers.
    pub held_back: bool,
    /// Some task began or ended.
    pub moved: bool,
}

#[derive(Debug, Default)]
pub struct Progress {
    /// When a task was last seen to begin or end.
    pub last_move: Time,
    /// Since when every reading has had tasks waiting.
    pub backlog_since: Option<Time>,
    /// Since when slots have been busy with no task finishing, and by when one should.
    pub busy: Option<(Time, Time)>,
    pub idle: Option<Idle>,
    plateau: Plateau,
    /// How many tasks have stayed in flight since there was no worker, and since when.
    pub orphans: Option<(u64, Time)>,
}

/// Slots that were on offer to a backlog, and stayed empty.
#[derive(Debug, Clone, Copy)]
pub struct Idle {
    pub since: Time,
    /// The most slots that were in use meanwhile.
    peak: u64,
}

impl Progress {
    /// Forgets what only an unbroken run of readings can show.
    pub fn interrupt(&mut self) {
        (self.backlog_since, self.idle, self.plateau) = (None, None, Plateau::default());
    }

    pub(super) fn note(&mut self, change: &Change, census: &Census, terms: Terms) {
        let (now, settings, startup, lag) = terms;
        // Busy workers can be taking tasks from a backlog that grows faster still.
        if change.moved || (change.hides_arrivals && change.in_flight > Some(0)) {
            self.last_move = now;
        }
        let shows_finishes = change.in_flight.is_some() || change.waiting.0 > 0;
        (self.busy).take_if(|_| change.busy == 0 || (shows_finishes && change.finished >= 1.0));
        let began = (change.busy > 0).then_some((now, now + change.finish_within));
        self.busy = self.busy.or(began);

        let in_flight = change.in_flight.unwrap_or(0);
        self.orphans = match self.orphans {
            // With no worker here, tasks that move are some other worker's.
            Some((tasks, since)) if tasks <= in_flight && (census.total() > 0 || !change.moved) => {
                Some((tasks, since))
            }
            None if census.total() > 0 => None,
            _ if in_flight == 0 => None,
            Some((tasks, _)) => Some((tasks.min(in_flight), now)),
            None => Some((in_flight, now)),
        };

        if change.waiting.1 == 0 {
            return self.interrupt();
        }
        self.backlog_since.get_or_insert(now);
        if change.held_back {
            return (self.idle, self.last_move) = (None, now);
        }
        self.plateau.note(change, census, settings, startup + lag);
        let overdue = census.due.iter().filter(|&&(due, _)| due <= now);
        let overdue: u32 = overdue.map(|&(_, count)| count).sum();
        let offered = settings.slots_of(census.ready + overdue.saturating_sub(census.pending));
        // Workers can come, clear the backlog and go between two readings, or turn out not to have started.
        let excused = change.moved || census.pending > 0;
        self.idle.take_if(|_| excused && change.busy + offered == 0);
        self.note_offer(now, offered, change.busy, settings);
    }

    /// `offered` slots could have taken waiting tasks, and `busy` of them have.
    pub fn note_offer(&mut self, now: Time, offered: u64, busy: u64, settings: &Settings) {
        let spare = offered.saturating_sub(busy) >= u64::from(settings.slots).max(offered / 4);
        let grew = |idle: &mut Idle| busy > idle.peak + u64::from(spare) * (idle.peak / 5);
        self.idle.take_if(grew);
        if self.idle.is_some() || (spare && self.backlog_since.is_some()) {
            let (since, peak) = (self.idle).map_or((now, busy), |it| (it.since, it.peak.max(busy)));
            self.idle = Some(Idle { since, peak });
        }
    }

    /// If more workers have not helped: how many are of use, and since when others have had nothing to do.
    pub fn useful(&self, (now, settings, startup, lag): Terms) -> Option<(u32, Option<Time>)> {
        // The same figures from a stale source can be other tasks, unless some worker stayed busy.
        let lag = |idle: &Idle| match idle.peak {
            0 => lag * 3,
            _ => lag.min(settings.poll().unwrap_or_default() * 2),
        };
        let idle = (self.idle).filter(|idle| now >= idle.since + IDLE_FOR + startup + lag(idle));
        let idle = idle.map(|idle| (settings.workers_for(idle.peak), Some(idle.since)));
        idle.or(self.plateau.found.map(|(_, workers)| (workers, None)))
    }

    /// How long tasks have been read waiting with none beginning or ending.
    pub fn standstill(&self, now: Time) -> Option<Duration> {
        Some(now.since(self.backlog_since?.max(self.last_move)))
    }

    /// Tasks in flight beyond the `held` that the workers could account for, and for how long.
    pub fn stranded(&self, now: Time, held: u64, lag: Duration) -> Option<(u64, Duration)> {
        let (tasks, since) = self.orphans?;
        let unmoved = self.last_move <= since && now.since(since) >= UNMOVED_FOR;
        let tasks = tasks.saturating_sub(if unmoved { 0 } else { held });
        (tasks > 0 && now >= since + STRANDED_AFTER + lag).then_some((tasks, now.since(since)))
    }
}
