//! Seats on workers, by key.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::workers::{Id, Stage, Table, Tie, Worker};
use super::{Action, LeaseChange, Refusal, Reply, SavedLease, Seat, Settings, Ticket, Time};

/// Requests that wait for a seat. Each holds a connection open.
const MAX_WAITING: usize = 10_000;
/// Leases of a pool, however many seats it has.
const MAX_LEASES: u64 = 100_000;

type Key = Arc<str>;
/// A request that waits for a key's seat, and until when.
type Ask = (Ticket, Time);

#[derive(Debug, Default)]
pub struct Leases {
    by_key: BTreeMap<Key, Lease>,
    /// The leases that have had a seat, by when they end.
    expiries: BTreeSet<(Time, Key)>,
    /// Keys with no seat, in the order in which they get one.
    unseated: VecDeque<Key>,
    /// Each with whether it came since the last decision.
    waiting: Vec<(Key, Ask, bool)>,
    /// Keys that came and gave up within this decision. They are demand too, or a retry would fare no better.
    turned_away: u64,
    /// What has yet to be stored.
    pub changes: Vec<LeaseChange>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Lease {
    worker: Option<Id>,
    /// `None` until it has had a seat.
    expires: Option<Time>,
}

/// The parts of a pool that its leases act on.
pub struct Seating<'a> {
    pub now: Time,
    pub settings: &'a Settings,
    pub workers: &'a mut Table,
    pub outbox: &'a mut Vec<Action>,
}

fn seat(key: &str, worker: &Worker) -> Reply {
    Reply::Seat(Seat {
        key: key.into(),
        worker: worker.name.clone().unwrap_or_default(),
        address: worker.address().cloned(),
    })
}

impl Leases {
    pub fn is_used(&self) -> bool {
        !self.by_key.is_empty() || self.turned_away > 0
    }

    pub fn has(&self, key: &str) -> bool {
        self.by_key.contains_key(key)
    }

    /// How many keys want a seat.
    pub fn wanting(&self) -> u64 {
        self.unseated.len() as u64 + self.turned_away
    }

    pub fn end_round(&mut self) {
        self.turned_away = 0;
        (self.waiting.iter_mut()).for_each(|(.., is_new)| *is_new = false);
    }

    /// Asks for a key's seat, a new one or the one it has. `seats` is the most that there can be.
    pub fn ask(&mut self, key: &str, ask: Ask, seats: u64, pool: &Seating) -> Option<Reply> {
        let (key, lease) = (Key::from(key), self.by_key.get(key).copied());
        // It is renewed even while it waits for a new worker.
        if let Some(lease) = lease.filter(|lease| lease.expires.is_some()) {
            self.renew(&key, pool.now + pool.settings.lease_ttl);
            let worker = lease.worker.and_then(|id| pool.workers.get(id));
            if let Some(worker) = worker.filter(|worker| worker.is_alive()) {
                return Some(seat(&key, worker));
            }
        }
        let full = self.by_key.len() as u64 >= seats.min(MAX_LEASES);
        if self.waiting.len() >= MAX_WAITING || (full && lease.is_none()) {
            let retry_after = pool.settings.lease_ttl.min(pool.settings.interval);
            return Some(Reply::Refused(Refusal::AtCeiling { retry_after }));
        }
        if lease.is_none() {
            self.by_key.insert(key.clone(), Lease::default());
            self.unseated.push_back(key.clone());
        }
        self.waiting.push((key, ask, true));
        None
    }

    fn renew(&mut self, key: &Key, until: Time) {
        let lease = self.by_key.entry(key.clone()).or_default();
        if let Some(before) = lease.expires.replace(until) {
            self.expiries.remove(&(before, key.clone()));
        }
        self.expiries.insert((until, key.clone()));
    }

    /// When the last request for this key stops waiting, if any waits.
    fn awaited_until(&self, key: &Key) -> Option<Time> {
        let asks = self.waiting.iter().filter(|(other, ..)| other == key);
        asks.map(|&(_, (_, until), _)| until).max()
    }

    /// Ends a request's wait.
    pub fn withdraw(&mut self, ticket: Ticket) -> Option<Reply> {
        let mut asks = self.waiting.iter();
        let place = asks.position(|&(_, (other, _), _)| other == ticket)?;
        let (key, ..) = self.waiting.remove(place);
        self.abandon(&key);
        Some(Reply::Refused(Refusal::NoSuchLease))
    }

    /// A key that has never had a seat goes with its last request. Returns whether it has gone.
    fn abandon(&mut self, key: &Key) -> bool {
        let unseated = |lease: &Lease| lease.expires.is_none();
        let gone = self.by_key.get(key).is_some_and(unseated) && self.awaited_until(key).is_none();
        if gone {
            self.by_key.remove(key);
            self.unseated.retain(|other| other != key);
        }
        gone
    }

    /// Returns whether any request was waiting.
    fn answer_all(&mut self, key: &Key, reply: &Reply, outbox: &mut Vec<Action>) -> bool {
        let before = outbox.len();
        let asks = self.waiting.extract_if(.., |(other, ..)| other == key);
        outbox.extend(asks.map(|(_, (ticket, _), _)| Action::Reply(ticket, reply.clone())));
        outbox.len() > before
    }

    pub fn release(&mut self, key: &str, pool: &mut Seating) {
        let Some((key, lease)) = self.by_key.remove_entry(key) else {
            return;
        };
        self.answer_all(&key, &Reply::Refused(Refusal::NoSuchLease), pool.outbox);
        if let Some(expires) = lease.expires {
            self.changes.push((key.to_string(), None));
            self.expiries.remove(&(expires, key.clone()));
        }
        if lease.worker.is_none() {
            self.unseated.retain(|other| *other != key);
        } else if let Some(worker) = lease.worker.and_then(|id| pool.workers.get_mut(id)) {
            worker.leases = worker.leases.saturating_sub(1);
            if pool.settings.single_use {
                worker.drain(pool.now, true);
            }
        }
    }

    /// Moves the keys of workers that have gone, seats whoever can be, and ends what has run out.
    /// Returns when the next wait or lease will.
    pub fn settle(&mut self, pool: &mut Seating, retry_after: Duration) -> Time {
        if self.by_key.is_empty() {
            return Time::NEVER;
        }
        let (now, living) = (pool.now, pool.workers.rows().filter(|row| row.is_alive()));
        let seated: usize = living.map(|worker| worker.leases as usize).sum();
        if seated + self.unseated.len() != self.by_key.len() {
            self.recount(pool.workers);
        }
        while let Some((_, key)) = self.expiries.first().filter(|&&(at, _)| at <= now).cloned() {
            match self.awaited_until(&key) {
                Some(until) if until > now => self.renew(&key, until),
                _ => self.release(&key, pool),
            }
        }
        self.place(pool);
        let ended = self.waiting.extract_if(.., |(_, ask, _)| ask.1 <= now);
        for (key, (ticket, _), is_new) in ended.collect::<Vec<_>>() {
            let refusal = Reply::Refused(Refusal::WaitRanOut { retry_after });
            pool.outbox.push(Action::Reply(ticket, refusal));
            self.turned_away += u64::from(self.abandon(&key) && is_new);
        }
        let waits = self.waiting.iter().map(|&(_, (_, until), _)| until);
        let expiry = self.expiries.first().map_or(Time::NEVER, |&(at, _)| at);
        waits.fold(expiry, Time::min)
    }

    /// Keys that lose their worker go to the front, as their clients were here first.
    fn recount(&mut self, workers: &mut Table) {
        workers.rows_mut().for_each(|worker| worker.leases = 0);
        for (key, lease) in &mut self.by_key {
            let Some(id) = lease.worker else { continue };
            match workers.get_mut(id).filter(|worker| worker.is_alive()) {
                Some(worker) => worker.leases += 1,
                None => {
                    lease.worker = None;
                    self.unseated.push_front(key.clone());
                }
            }
        }
    }

    /// Each key goes to the least-loaded worker that is ready and has a free seat.
    fn place(&mut self, pool: &mut Seating) {
        let (now, settings, workers) = (pool.now, pool.settings, &mut *pool.workers);
        // Once workers speak for themselves, one that has not has no address to give.
        let reporting = workers.census.reporting > 0;
        let open = |(_, row): &(Id, &Worker)| {
            let sound = row.stage == Stage::Ready && !row.is_silent(now, settings);
            let named = row.name.is_some() && !(reporting && row.is_unclaimed());
            sound && named && row.tie != Tie::Stray && row.leases < settings.slots
        };
        let load = |(_, row): &(Id, &Worker)| (row.load(), row.leases);
        while !self.unseated.is_empty()
            && let Some((id, _)) = { workers.iter().filter(open).min_by_key(load) }
            && let Some(key) = self.unseated.pop_front()
            && let (Some(lease), Some(worker)) = (self.by_key.get_mut(&key), workers.get_mut(id))
        {
            (lease.worker, worker.leases) = (Some(id), worker.leases + 1);
            self.changes.push((key.to_string(), worker.name.clone()));
            if self.answer_all(&key, &seat(&key, worker), pool.outbox) {
                self.renew(&key, now + settings.lease_ttl);
            }
        }
    }

    pub fn save(&self, workers: &Table) -> Vec<SavedLease> {
        let name = |id| workers.get(id)?.name.clone();
        let save = |(key, lease): (&Key, &Lease)| {
            let (key, worker) = (key.to_string(), lease.worker.and_then(name));
            lease.expires.map(|_| SavedLease { key, worker })
        };
        self.by_key.iter().filter_map(save).collect()
    }

    /// Nobody could renew while the pool was down, so each lease starts afresh.
    pub fn restore(&mut self, saved: Vec<SavedLease>, pool: &mut Seating) {
        for SavedLease { key, worker } in saved {
            let (key, expires) = (Key::from(key), None);
            let worker = worker.and_then(|name| pool.workers.named(&name));
            if !self.has(&key) {
                self.unseated.extend(worker.is_none().then(|| key.clone()));
                self.by_key.insert(key.clone(), Lease { worker, expires });
                self.renew(&key, pool.now + pool.settings.lease_ttl);
            }
        }
        self.recount(pool.workers);
    }
}
