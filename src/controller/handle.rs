use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use muster_provider_fake::Fake;
use tokio::sync::{Notify, oneshot};

use super::Pool;
use super::clock::Clock;
use super::meter::Meter;
use crate::policy::{
    Events, Inputs, Layers, Limit, Model, Override, Reason, Reply, Request, Time, Workers,
};
use crate::sources::Backlog;
use crate::store::{Explained, History};

/// Requests that the pool's task has yet to take. It takes them all at each wake-up.
const MAX_REQUESTS: usize = 10_000;

pub(super) type Asked = (Request, oneshot::Sender<Reply>);

/// The side of a pool that the API sees. Nothing here waits for the pool's task.
pub struct PoolHandle {
    pub name: String,
    pub model: Model,
    pub dry_run: bool,
    pub price: Option<f64>,
    pub fake: Option<Arc<Fake>>,
    pub history: History,
    /// Events are summed, not queued, so any number of them take the same room and one wake-up.
    inbox: Mutex<Events>,
    requests: Mutex<Vec<Asked>>,
    arrived: Notify,
    clock: Clock,
    meter: Mutex<Meter>,
    status: Mutex<Status>,
}

#[derive(Debug, Clone)]
pub struct Status {
    pub desired: u32,
    pub ceiling: u32,
    pub workers: Workers,
    /// `None` if there is no source, or the last poll failed.
    pub backlog: Option<Backlog>,
    pub degraded: bool,
    pub reason: Explained,
    pub overridden: Option<Override>,
    pub slots: u32,
    pub inputs: Inputs,
    pub layers: Option<Layers>,
    pub limited_by: Option<Limit>,
}

impl PoolHandle {
    pub(super) fn new(pool: &Pool, clock: Clock) -> Self {
        let settings = &pool.config.settings;
        Self {
            name: pool.config.name.clone(),
            model: pool.provider.model(),
            dry_run: pool.config.dry_run,
            fake: pool.fake.clone(),
            history: History::default(),
            inbox: Mutex::default(),
            requests: Mutex::default(),
            arrived: Notify::new(),
            clock,
            meter: Mutex::default(),
            price: pool.config.price,
            status: Mutex::new(Status {
                desired: settings.initial,
                ceiling: settings.max,
                workers: Workers::default(),
                backlog: None,
                degraded: false,
                overridden: None,
                slots: settings.slots,
                inputs: Inputs::default(),
                layers: None,
                limited_by: None,
                reason: Explained {
                    reason: Reason::Initial {
                        count: settings.initial,
                    },
                    trouble: None,
                    tuned: None,
                },
            }),
        }
    }

    pub fn post(&self, events: Events) {
        let mut inbox = self.inbox.lock().unwrap_or_else(PoisonError::into_inner);
        *inbox = inbox.merged(events);
        drop(inbox);
        self.arrived.notify_one();
    }

    /// `None` if the pool has too many requests in hand, or has stopped.
    pub async fn ask(&self, request: Request) -> Option<Reply> {
        let (reply, answer) = oneshot::channel();
        {
            let mut requests = self.requests.lock().unwrap_or_else(PoisonError::into_inner);
            if requests.len() >= MAX_REQUESTS {
                return None;
            }
            requests.push((request, reply));
        }
        self.arrived.notify_one();
        answer.await.ok()
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn meter(&self) -> MutexGuard<'_, Meter> {
        self.meter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn take_requests(&self) -> Vec<Asked> {
        std::mem::take(&mut self.requests.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn status(&self) -> Status {
        self.status
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    pub(super) async fn wait_for_events(&self) {
        self.arrived.notified().await;
    }

    pub(super) fn take_events(&self) -> Events {
        std::mem::take(&mut self.inbox.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn publish(&self, status: Status) {
        *self.status.lock().unwrap_or_else(PoisonError::into_inner) = status;
    }
}
