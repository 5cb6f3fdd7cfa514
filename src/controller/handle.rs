use std::sync::{Arc, Mutex, PoisonError};

use muster_provider_fake::Fake;
use tokio::sync::Notify;

use super::Pool;
use crate::policy::{Events, Model, Reason, Workers};
use crate::sources::Backlog;
use crate::store::{Explained, History};

/// The side of a pool that the API sees. Nothing here waits for the pool's task.
pub struct PoolHandle {
    pub name: String,
    pub model: Model,
    pub dry_run: bool,
    pub fake: Option<Arc<Fake>>,
    pub history: History,
    /// Events are summed, not queued, so any number of them take the same room and one wake-up.
    inbox: Mutex<Events>,
    arrived: Notify,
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
}

impl PoolHandle {
    pub(super) fn new(pool: &Pool) -> Self {
        let settings = &pool.config.settings;
        Self {
            name: pool.config.name.clone(),
            model: pool.provider.model(),
            dry_run: pool.config.dry_run,
            fake: pool.fake.clone(),
            history: History::default(),
            inbox: Mutex::default(),
            arrived: Notify::new(),
            status: Mutex::new(Status {
                desired: settings.initial,
                ceiling: settings.max,
                workers: Workers::default(),
                backlog: None,
                degraded: false,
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
