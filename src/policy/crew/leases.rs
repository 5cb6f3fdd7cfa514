//! Seats on workers, by key.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Crew, Member};
use crate::policy::{Action, Refusal, Reply, Seat, Settings, Ticket, Time};

/// Requests that wait for a seat. Each holds a connection open.
const MAX_WAITING: usize = 10_000;
/// Leases of a pool, however many seats it has.
const MAX_LEASES: usize = 100_000;
/// Expiry is looked for no more often than this, so that it does not cost a pass for each request.
const SWEEP_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub struct Leases {
    by_key: BTreeMap<String, Lease>,
    /// Keys with no seat, in the order in which they get one.
    unseated: VecDeque<String>,
    waiting: usize,
    next_sweep: Time,
    /// How many decisions there have been.
    round: u64,
    /// Keys that came and gave up within this one. They are demand too, or a retry would fare no better.
    turned_away: u64,
    /// Some client has asked for a lease, so leases are this pool's work.
    pub in_use: bool,
}

#[derive(Debug, Default)]
struct Lease {
    worker: Option<String>,
    /// `None` until it has had a seat.
    expires: Option<Time>,
    /// The decision in which it came.
    round: u64,
    /// The requests that wait for its seat, and until when.
    tickets: Vec<(Ticket, Time)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SavedLease {
    key: String,
    worker: Option<String>,
}

fn seat(ticket: Ticket, key: &str, worker: &str, member: &Member) -> Action {
    Action::Reply(
        ticket,
        Reply::Seat(Seat {
            key: key.into(),
            worker: worker.into(),
            address: member.address.clone(),
        }),
    )
}

impl Leases {
    pub fn unseated(&self) -> u64 {
        self.unseated.len() as u64
    }

    pub fn turned_away(&self) -> u64 {
        self.turned_away
    }

    pub fn end_round(&mut self) {
        (self.round, self.turned_away) = (self.round + 1, 0);
    }

    /// Asks for a key's seat, a new one or the one it has. `seats` is the most that there can be.
    pub fn ask(
        &mut self,
        now: Time,
        (ticket, wait): (Ticket, Duration),
        key: &str,
        crew: &Crew,
        seats: u64,
        settings: &Settings,
    ) -> Option<Action> {
        self.in_use = true;
        let full = self.by_key.len() as u64 >= seats.min(MAX_LEASES as u64);
        if let Some(lease) = self.by_key.get_mut(key) {
            // It is renewed even while it waits for a new worker.
            lease.expires = lease.expires.map(|_| now + settings.lease_ttl);
            if let Some(worker) = &lease.worker
                && let Some(member) = crew
                    .members
                    .get(worker)
                    .filter(|member| !member.is_doomed())
            {
                return Some(seat(ticket, key, worker, member));
            }
        }
        if self.waiting >= MAX_WAITING || (full && !self.has(key)) {
            let retry_after = settings.lease_ttl.min(settings.interval);
            return Some(Action::Reply(
                ticket,
                Reply::Refused(Refusal::AtCeiling { retry_after }),
            ));
        }
        let lease = self.by_key.entry(key.into()).or_insert_with(|| {
            self.unseated.push_back(key.into());
            Lease {
                round: self.round,
                ..Lease::default()
            }
        });
        lease.tickets.push((ticket, now + wait));
        self.waiting += 1;
        self.next_sweep = self.next_sweep.min(now + wait);
        None
    }

    /// Ends a request's wait. A key that has never had a seat goes with its last request.
    pub fn withdraw(&mut self, ticket: Ticket) -> Option<Action> {
        let holds = |key: &String| {
            self.by_key
                .get(key)
                .is_some_and(|lease| lease.tickets.iter().any(|&(other, _)| other == ticket))
        };
        let place = self.unseated.iter().position(holds)?;
        let lease = self.by_key.get_mut(&self.unseated[place])?;
        lease.tickets.retain(|&(other, _)| other != ticket);
        self.waiting -= 1;
        if lease.tickets.is_empty() && lease.expires.is_none() {
            self.by_key.remove(&self.unseated.remove(place)?);
        }
        Some(Action::Reply(ticket, Reply::Refused(Refusal::NoSuchLease)))
    }

    pub fn has(&self, key: &str) -> bool {
        self.by_key.contains_key(key)
    }

    pub fn release(
        &mut self,
        now: Time,
        key: &str,
        crew: &mut Crew,
        settings: &Settings,
        actions: &mut Vec<Action>,
    ) {
        let Some(lease) = self.by_key.remove(key) else {
            return;
        };
        self.waiting -= lease.tickets.len();
        actions.extend(
            lease
                .tickets
                .iter()
                .map(|&(ticket, _)| Action::Reply(ticket, Reply::Refused(Refusal::NoSuchLease))),
        );
        match lease.worker {
            None => self.unseated.retain(|other| other != key),
            Some(worker) => {
                if let Some(member) = crew.members.get_mut(&worker) {
                    member.leases = member.leases.saturating_sub(1);
                    if settings.single_use {
                        member.drain(now, true);
                    }
                }
            }
        }
    }

    /// Moves the keys of workers that have gone, seats whoever can be, and ends what has run out.
    pub fn settle(
        &mut self,
        now: Time,
        crew: &mut Crew,
        settings: &Settings,
        startup: Duration,
        actions: &mut Vec<Action>,
    ) -> Time {
        if self.by_key.is_empty() {
            return Time::NEVER;
        }
        let living = crew.members.values().filter(|member| !member.is_doomed());
        if living.map(|member| member.leases as usize).sum::<usize>() + self.unseated.len()
            != self.by_key.len()
        {
            self.recount(crew);
        }
        self.place(now, crew, settings, actions);
        if now >= self.next_sweep {
            self.sweep(now, crew, settings, startup, actions);
            self.place(now, crew, settings, actions);
        }
        self.next_sweep
    }

    /// Keys that lose their worker go to the front, as their clients were here first.
    fn recount(&mut self, crew: &mut Crew) {
        crew.members
            .values_mut()
            .for_each(|member| member.leases = 0);
        for (key, lease) in &mut self.by_key {
            let Some(worker) = &lease.worker else {
                continue;
            };
            match crew
                .members
                .get_mut(worker)
                .filter(|member| !member.is_doomed())
            {
                Some(member) => member.leases += 1,
                None => {
                    lease.worker = None;
                    self.unseated.push_front(key.clone());
                }
            }
        }
    }

    /// Each key goes to the least-loaded worker that is ready and has a free seat.
    fn place(
        &mut self,
        now: Time,
        crew: &mut Crew,
        settings: &Settings,
        actions: &mut Vec<Action>,
    ) {
        // Once workers speak for themselves, one that has not has no address to give.
        let (beating, listed) = (crew.beating, crew.listed);
        let open = |member: &Member| {
            let sound = member.is_active() && member.ready && !member.is_late(now, settings);
            let ours = member.handle.is_some() || !listed;
            sound && ours && member.leases < settings.slots && !(beating && member.is_unclaimed())
        };
        while !self.unseated.is_empty()
            && let Some((id, member)) = crew
                .members
                .iter_mut()
                .filter(|(_, member)| open(member))
                .min_by_key(|(_, member)| (member.load(), member.leases))
            && let Some(key) = self.unseated.pop_front()
            && let Some(lease) = self.by_key.get_mut(&key)
        {
            member.leases += 1;
            lease.worker = Some(id.clone());
            if !lease.tickets.is_empty() {
                lease.expires = Some(now + settings.lease_ttl);
                self.next_sweep = self.next_sweep.min(now + settings.lease_ttl);
            }
            self.waiting -= lease.tickets.len();
            actions.extend(
                lease
                    .tickets
                    .drain(..)
                    .map(|(ticket, _)| seat(ticket, &key, id, member)),
            );
        }
    }

    fn sweep(
        &mut self,
        now: Time,
        crew: &mut Crew,
        settings: &Settings,
        startup: Duration,
        actions: &mut Vec<Action>,
    ) {
        let refusal = Reply::Refused(Refusal::WaitRanOut {
            retry_after: startup,
        });
        let (mut ended, mut next) = (Vec::new(), Time::NEVER);
        for (key, lease) in &mut self.by_key {
            for (ticket, _) in lease.tickets.extract_if(.., |&mut (_, until)| until <= now) {
                self.waiting -= 1;
                actions.push(Action::Reply(ticket, refusal.clone()));
            }
            match lease
                .tickets
                .iter()
                .map(|&(_, until)| until)
                .min()
                .or(lease.expires.filter(|&at| at > now))
            {
                Some(at) => next = next.min(at),
                None => {
                    self.turned_away += u64::from(lease.round == self.round);
                    ended.push(key.clone());
                }
            }
        }
        ended
            .iter()
            .for_each(|key| self.release(now, key, crew, settings, actions));
        self.next_sweep = next.max(now + SWEEP_EVERY);
    }

    pub fn save(&self) -> Vec<SavedLease> {
        let held = self
            .by_key
            .iter()
            .filter(|(_, lease)| lease.expires.is_some());
        held.map(|(key, lease)| SavedLease {
            key: key.clone(),
            worker: lease.worker.clone(),
        })
        .collect()
    }

    /// Nobody could renew while the pool was down, so each lease starts afresh.
    pub fn restore(
        &mut self,
        now: Time,
        saved: Vec<SavedLease>,
        crew: &mut Crew,
        settings: &Settings,
    ) {
        for SavedLease { key, worker } in saved {
            self.in_use = true;
            self.unseated.extend(worker.is_none().then(|| key.clone()));
            self.by_key.insert(
                key,
                Lease {
                    worker,
                    expires: Some(now + settings.lease_ttl),
                    ..Lease::default()
                },
            );
        }
        self.recount(crew);
    }
}
