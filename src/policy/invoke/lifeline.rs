//! Launches whose calls tell nothing: those that report by heartbeat, and those from before a restart.

use std::time::Duration;

use super::Invoke;
use super::ledger::{Launch, Standing};
use crate::policy::saved::SavedLaunch;
use crate::policy::{Action, LaunchId, LaunchOutcome, Request, Time};

/// A provider that does not say when a call has left is taken to have sent it within this.
const SURELY_SENT: Duration = Duration::from_secs(1);

impl Invoke {
    /// A launched worker's name is its id.
    fn launch_of(&self, worker: &str) -> Option<(LaunchId, Launch)> {
        let id = worker.parse().ok()?;
        Some((id, self.ledger.get(id)?))
    }

    /// A heartbeat shows that a launch is alive, and a goodbye that it has ended.
    pub(super) fn note_word(&mut self, now: Time, request: &Request) {
        match request {
            Request::Heartbeat { worker, beat } => {
                let Some((id, launch)) = self.launch_of(worker) else {
                    return;
                };
                match launch.standing {
                    Standing::Detached => drop(self.ledger.set(id, Some(Standing::Beating))),
                    Standing::Lost if !self.pool.crew.members.contains_key(worker) => {
                        self.ledger.set(id, Some(Standing::Beating));
                        self.pool.roster.adopt(1);
                    }
                    _ => {}
                }
                if beat.ready != Some(false) && self.pool.roster.promote(launch.at, now) {
                    self.pool
                        .learned
                        .note_startup(now.since(launch.at)..=now.since(launch.at));
                    self.pool.advance(now);
                }
            }
            Request::Goodbye { worker } => {
                if let Some((id, _)) = self
                    .launch_of(worker)
                    .filter(|(_, launch)| !launch.standing.is_open())
                {
                    self.note_outcome(now, id, LaunchOutcome::Finished);
                }
            }
            _ => {}
        }
    }

    /// A dead worker whose call is open is stopped. Any other has crashed.
    pub(super) fn note_death(&mut self, now: Time, worker: &str, actions: &mut Vec<Action>) {
        match self.launch_of(worker) {
            Some((id, launch)) if launch.standing.is_open() => {
                self.restate(id, Some(Standing::Stopping));
                self.reclaim_tasks(now);
                actions.push(Action::Stop(id));
            }
            Some((id, _)) => self.note_outcome(now, id, LaunchOutcome::Crashed),
            None => {}
        }
        self.pool.advance(now);
    }

    pub(super) fn save_launches(&self, now: Time) -> Vec<SavedLaunch> {
        let save = |(id, launch): (LaunchId, Launch)| {
            let sent = launch.sent
                || launch.standing != Standing::Attached
                || now.since(launch.at) >= SURELY_SENT;
            SavedLaunch {
                id,
                at: launch.at,
                relied_on: sent && launch.standing.is_capacity(),
                spare: launch.spare,
            }
        };
        self.ledger.iter().map(save).collect()
    }

    /// Every launch counts towards `max` until its provider says what became of it. One that may never
    /// have left is not relied on, unless a source will show whether its tasks were taken.
    pub(super) fn restore_launches(&mut self, launches: Vec<SavedLaunch>) {
        self.initial = 0;
        for SavedLaunch {
            id,
            at,
            relied_on,
            spare,
        } in launches
        {
            let relied_on = relied_on || self.pool.settings.poll.is_some();
            let standing = if relied_on {
                Standing::Attached
            } else {
                Standing::WrittenOff
            };
            self.ledger.insert(
                id,
                Launch {
                    at,
                    standing,
                    spare,
                    sent: relied_on,
                },
            );
            if relied_on {
                self.pool.roster.add(at, 1);
            }
            self.pool.outbox.push(Action::Adopt(id));
        }
    }
}
