//! Requests, and what the workers' own word adds to the picture.

use std::time::Duration;

use super::Tracker;
use crate::policy::crew::Review;
use crate::policy::{Action, Override, Reason, Refusal, Reply, Request, Ticket, Time};

impl Tracker {
    /// `ceiling` is `None` for a pool that is not a fleet, and so gives no leases.
    pub fn note_request(
        &mut self,
        now: Time,
        ticket: Ticket,
        request: Request,
        ceiling: Option<u32>,
    ) {
        let settings = &self.settings;
        let reply = match (request, ceiling) {
            (Request::Heartbeat { worker, beat }, _) => {
                match self.crew.heartbeat(now, &worker, beat, settings) {
                    Ok(()) => {
                        self.unanswered_beats.push((ticket, worker));
                        return self.trust_busy(now);
                    }
                    Err(refusal) => Reply::Refused(refusal),
                }
            }
            (Request::Goodbye { worker }, _) => {
                self.crew.goodbye(&worker);
                Reply::Done
            }
            (Request::Workers, _) => Reply::Workers(self.crew.report(now, settings)),
            (
                Request::Override(Some(Override {
                    count: Some(count), ..
                })),
                _,
            ) if count > settings.max => Reply::Refused(Refusal::AboveMax { max: settings.max }),
            (Request::Override(word), _) => {
                self.overridden = word;
                Reply::Done
            }
            (Request::Withdraw, _) => return self.outbox.extend(self.leases.withdraw(ticket)),
            (_, None) => Reply::Refused(Refusal::NotAFleet),
            (Request::Renew { key }, _) if !self.leases.has(&key) => {
                Reply::Refused(Refusal::NoSuchLease)
            }
            (Request::Renew { key }, _) => {
                return self.note_request(
                    now,
                    ticket,
                    Request::Lease {
                        key,
                        wait: Duration::ZERO,
                    },
                    ceiling,
                );
            }
            (Request::Lease { key, wait }, Some(ceiling)) => {
                let seats = settings.slots_of(ceiling);
                return self.outbox.extend(self.leases.ask(
                    now,
                    (ticket, wait),
                    &key,
                    &self.crew,
                    seats,
                    settings,
                ));
            }
            (Request::Release { key }, _) => {
                self.leases
                    .release(now, &key, &mut self.crew, settings, &mut self.outbox);
                Reply::Done
            }
        };
        self.outbox.push(Action::Reply(ticket, reply));
    }

    /// With no source to say otherwise, workers that have all reported know better than the shadow.
    fn trust_busy(&mut self, now: Time) {
        let settled = self
            .last_arrival
            .is_none_or(|at| now.since(at) > self.settings.heartbeat.every);
        if self.settings.poll.is_none()
            && settled
            && self.waiting() == 0
            && self.crew.knows_busy(self.ready(now))
        {
            self.demand
                .shadow
                .set_running(self.crew.busy(), now + self.learned.task_time);
        }
    }

    /// Looks over the workers that are known by name. The provider has `running` in all.
    pub fn review_crew(&mut self, now: Time, running: u32) -> Review {
        let mut review = self.crew.review(
            now,
            &self.settings,
            self.learned.startup,
            running,
            &mut self.outbox,
        );
        if let Some(took) = review.took {
            self.learned.note_startup(took..=took);
        }
        review.next = review.next.min(self.settle_leases(now));
        review
    }

    pub fn settle_leases(&mut self, now: Time) -> Time {
        self.leases.settle(
            now,
            &mut self.crew,
            &self.settings,
            self.learned.startup,
            &mut self.outbox,
        )
    }

    /// The workers whose heartbeats this decision will answer.
    pub fn reporting(&self) -> impl Iterator<Item = &String> {
        let workers = self.unanswered_beats.iter().map(|(_, worker)| worker);
        workers.filter(|&worker| self.crew.members.contains_key(worker))
    }

    /// The replies and checks that are owed. With `drain_all`, every worker is told to take no work.
    pub fn flush(&mut self, drain_all: bool, actions: &mut Vec<Action>) {
        actions.append(&mut self.outbox);
        self.leases.end_round();
        for (ticket, worker) in self.unanswered_beats.drain(..) {
            actions.push(Action::Reply(
                ticket,
                Reply::Heartbeat {
                    drain: self.crew.tell(&worker) || drain_all,
                },
            ));
        }
        if std::mem::take(&mut self.wants_poll) {
            actions.push(Action::Poll);
        }
    }

    /// The count that an operator has pinned, or `Some(None)` for a pause, with the reason.
    pub fn operators_word(&self, now: Time) -> Option<(Option<u32>, Reason)> {
        let Override { count, until } = self.overridden?;
        let left = until.map(|until| until.since(now));
        Some((
            count,
            count.map_or(Reason::Paused { left }, |count| Reason::Pinned {
                count,
                left,
            }),
        ))
    }
}
