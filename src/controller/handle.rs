//! What the API and a pool's task share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, oneshot};

use super::Pool;
use super::clock::Clock;
use super::history::History;
use super::meter::Meter;
use super::prompts::Prompt;
use super::record::Explained;
use crate::policy::{
    Events, Inputs, Layers, Limit, Model, Override, Reason, Reply, Request, Time, Workers,
};
use crate::providers::Local;
use crate::sources::Backlog;
use crate::store::{Database, StoreError, Totals};
use crate::telemetry::Span;

/// Requests that the pool's task has yet to take. It takes them all at each wake-up.
const MAX_REQUESTS: usize = 10_000;

const STALE_PROMPT: Duration = Duration::from_secs(1);

pub(super) type Asked = (Request, oneshot::Sender<Reply>);

/// The side of a pool that the API sees. Nothing here waits for the pool's task.
pub struct PoolHandle {
    pub name: String,
    pub model: Model,
    pub dry_run: bool,
    pub price: Option<f64>,
    /// The provider that the config names, if it is in this process.
    pub local: Local,
    pub has_source: bool,
    pub heartbeat_every: Duration,
    pub history: Arc<History>,
    live: Arc<Live>,
}

/// What a reload leaves as it is.
struct Live {
    /// Events are summed, not queued, so any number of them take the same room and one wake-up.
    inbox: Mutex<Events>,
    prompt: Mutex<Option<Prompt>>,
    /// The totals of the events that have been stored.
    received: Mutex<Option<Totals>>,
    /// `None` while the pool does not run in this process.
    requests: Mutex<Option<Vec<Asked>>>,
    database: Option<Arc<Database>>,
    /// Why the pool cannot start, if what is stored of it cannot be decoded.
    damage: Mutex<Option<StoreError>>,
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
    /// What is wrong, if the pool is degraded.
    pub trouble: Option<Explained>,
    pub reason: Explained,
    pub overridden: Option<Override>,
    pub slots: u32,
    pub wait_target: Duration,
    pub inputs: Inputs,
    pub layers: Option<Layers>,
    pub limited_by: Option<Limit>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Status {
    fn unknown(pool: &Pool) -> Self {
        let settings = &pool.config.settings;
        Self {
            desired: settings.initial,
            ceiling: settings.max,
            workers: Workers::default(),
            backlog: None,
            trouble: None,
            overridden: None,
            slots: settings.slots,
            wait_target: settings.wait_target,
            inputs: Inputs::default(),
            layers: None,
            limited_by: None,
            reason: Explained {
                reason: Reason::Unreported,
                trouble: None,
                tuned: None,
            },
        }
    }

    pub fn is_degraded(&self) -> bool {
        self.trouble.is_some()
    }

    fn degrade(&mut self, why: Arc<str>) {
        self.reason.trouble = Some(why);
        self.trouble = Some(self.reason.clone());
    }
}

impl PoolHandle {
    pub(super) fn new(pool: &Pool, clock: Clock, database: Option<Arc<Database>>) -> Self {
        let live = Live {
            inbox: Mutex::default(),
            prompt: Mutex::default(),
            received: Mutex::default(),
            requests: Mutex::default(),
            database,
            damage: Mutex::default(),
            arrived: Notify::new(),
            clock,
            meter: Mutex::default(),
            status: Mutex::new(Status::unknown(pool)),
        };
        Self::of(pool, Arc::default(), Arc::new(live))
    }

    /// The handle of the same pool after a reload.
    pub(super) fn changed(&self, pool: &Pool) -> Self {
        Self::of(pool, self.history.clone(), self.live.clone())
    }

    fn of(pool: &Pool, history: Arc<History>, live: Arc<Live>) -> Self {
        Self {
            name: pool.config.name.clone(),
            model: pool.provider.model(),
            dry_run: pool.config.dry_run,
            price: pool.config.price,
            local: match pool.config.dry_run {
                true => pool.config.provider.uncalled(),
                false => pool.local.clone(),
            },
            has_source: !pool.config.sources.is_empty(),
            heartbeat_every: pool.config.settings.heartbeat.every,
            history,
            live,
        }
    }

    /// Comes before a webhook's events are posted or stored.
    pub fn note_webhook(&self, span: &Span) {
        let mut prompt = lock(&self.live.prompt);
        let now = self.now();
        // A webhook of repeats wakes no pool, so its prompt is still here. It did not cause the next call.
        prompt.take_if(|old| now.since(old.at) > STALE_PROMPT);
        let prompt = prompt.get_or_insert(Prompt {
            at: now,
            trace: None,
        });
        prompt.trace = prompt.trace.take().or_else(|| span.trace());
    }

    pub(super) fn take_prompt(&self) -> Option<Prompt> {
        lock(&self.live.prompt).take()
    }

    /// For events that need not be stored.
    pub fn post(&self, events: Events) {
        let mut inbox = lock(&self.live.inbox);
        *inbox = inbox.merged(events);
        drop(inbox);
        self.live.arrived.notify_one();
    }

    /// Comes before the totals are read afresh, as a database that has lost commits has lower ones.
    pub(super) fn forget_received(&self) {
        *lock(&self.live.received) = None;
    }

    pub(super) fn receive(&self, totals: Totals) {
        lock(&self.live.received)
            .get_or_insert(totals)
            .advance(totals);
        self.live.arrived.notify_one();
    }

    /// `None` if the pool has too many requests in hand, does not run here, or cannot save the change.
    pub async fn ask(&self, request: Request) -> Option<Reply> {
        let (reply, answer) = oneshot::channel();
        lock(&self.live.requests)
            .as_mut()
            .filter(|requests| requests.len() < MAX_REQUESTS)?
            .push((request, reply));
        self.live.arrived.notify_one();
        answer.await.ok()
    }

    /// Whether it runs in this process.
    pub fn is_here(&self) -> bool {
        lock(&self.live.requests).is_some()
    }

    pub fn now(&self) -> Time {
        self.live.clock.now()
    }

    /// A time of the policy's as a time of day.
    pub fn time_of_day(&self, at: Time) -> jiff::Timestamp {
        self.live.clock.wall(at).timestamp()
    }

    pub fn meter(&self) -> MutexGuard<'_, Meter> {
        lock(&self.live.meter)
    }

    /// Up to `limit` decisions with ids below `before`, newest first.
    pub async fn decisions(
        &self,
        before: u64,
        limit: usize,
    ) -> Result<Vec<serde_json::Value>, StoreError> {
        let database = self.live.database.as_deref();
        self.history
            .whole_page(database, &self.name, before, limit)
            .await
    }

    /// Why the pool's state cannot be read or written, if it cannot.
    pub fn store_trouble(&self) -> Option<String> {
        let trouble = self.live.database.as_ref()?.trouble.latest();
        Some(
            trouble
                .or_else(|| lock(&self.live.damage).clone())?
                .to_string(),
        )
    }

    /// Logs the damage, unless it is the same as at the last try.
    pub(super) fn note_damage(&self, damage: Option<&StoreError>) {
        let before = std::mem::replace(&mut *lock(&self.live.damage), damage.cloned());
        if let Some(error) = damage.filter(|&error| before.as_ref() != Some(error)) {
            tracing::error!(pool = %self.name, "the pool cannot start: {error}");
        }
    }

    pub fn status(&self) -> Status {
        let mut status = lock(&self.live.status).clone();
        if let Some(trouble) = self.store_trouble() {
            status.degrade(trouble.into());
        } else if !self.is_here() {
            status.degrade(
                "no replica answers for the pool just now, so these figures may be old".into(),
            );
        }
        status
    }

    /// The pool runs here from now on.
    pub(super) fn open(&self) {
        *self.meter() = Meter::default();
        self.take_events();
        *lock(&self.live.requests) = Some(Vec::new());
    }

    /// Refuses the requests in hand, and all later ones.
    pub(super) fn close(&self) {
        *lock(&self.live.requests) = None;
    }

    pub(super) fn take_requests(&self) -> Vec<Asked> {
        let mut requests = lock(&self.live.requests);
        requests.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub(super) async fn wait_for_events(&self) {
        self.live.arrived.notified().await;
    }

    pub(super) fn take_events(&self) -> Events {
        std::mem::take(&mut lock(&self.live.inbox))
    }

    pub(super) fn received(&self) -> Option<Totals> {
        *lock(&self.live.received)
    }

    pub(super) fn publish(&self, status: Status) {
        *lock(&self.live.status) = status;
    }

    /// Stands until the next decision.
    pub(super) fn publish_trouble(&self, why: &str) {
        lock(&self.live.status).degrade(why.into());
    }
}
