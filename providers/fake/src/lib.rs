//! A Muster provider that starts nothing and records every call.
//!
//! It is for laptops and CI. Its workers take time to start, end after a lifetime, and are limited
//! in number, and its calls fail on request. One [`Fake`] serves one pool, as a launcher or as a fleet.

mod fleet;
mod launcher;
mod record;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use muster_provider::{ErrorClass, Probe, ProviderError};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

pub use record::{Call, Op, Record};

/// How the fake's workers behave.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// How long a worker takes to become ready.
    pub startup: Duration,
    /// How long a launched worker runs once it is ready. A fleet's workers have no limit.
    pub lifetime: Duration,
    /// More workers than this are refused as being over capacity.
    pub limit: Option<u32>,
}

/// Workers are ready at once, run for a minute, and have no limit.
impl Default for Config {
    fn default() -> Self {
        Self {
            startup: Duration::ZERO,
            lifetime: Duration::from_secs(60),
            limit: None,
        }
    }
}

/// What goes wrong with a launch or a resize.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// It fails, with an error of this class.
    Refuse(ErrorClass),
    /// It does not answer until the fault is changed, and then goes ahead.
    Hang,
}

/// Something for the fake's workers to do.
#[async_trait]
pub trait Work: Send + Sync {
    /// Runs once for each worker, from when it is ready. The worker ends when this returns, and it
    /// is dropped when the worker is stopped.
    async fn run(&self);
}

/// The fake provider.
pub struct Fake {
    config: Mutex<Config>,
    work: Option<Arc<dyn Work>>,
    state: Mutex<State>,
    fault_changed: Notify,
}

#[derive(Default)]
struct State {
    /// Oldest first.
    workers: Vec<Worker>,
    record: Record,
    /// With how many more calls it applies to, if not all.
    fault: Option<(Fault, Option<u32>)>,
}

struct Worker {
    id: String,
    ready_at: Instant,
    stop: CancellationToken,
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

impl fmt::Debug for Fake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fake")
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}

impl Fake {
    /// A fake whose workers do nothing.
    pub fn new(config: Config) -> Self {
        Self {
            config: Mutex::new(config),
            work: None,
            state: Mutex::default(),
            fault_changed: Notify::new(),
        }
    }

    /// Gives each worker `work` to do.
    pub fn with_work(self, work: Arc<dyn Work>) -> Self {
        Self {
            work: Some(work),
            ..self
        }
    }

    /// Applies to the workers that start from now on.
    pub fn reconfigure(&self, config: Config) {
        *self.config.lock().unwrap_or_else(PoisonError::into_inner) = config;
    }

    /// The ids of the workers that are starting or ready, oldest first.
    pub fn workers(&self) -> Vec<String> {
        let state = self.state();
        state
            .workers
            .iter()
            .map(|worker| worker.id.clone())
            .collect()
    }

    /// Makes these a fleet's workers, all ready, as if they had run on while Muster was away.
    pub fn resume(&self, workers: Vec<String>) {
        let ready = |id| Worker {
            id,
            ready_at: Instant::now(),
            stop: CancellationToken::new(),
        };
        self.state().workers = workers.into_iter().map(ready).collect();
    }

    /// Applies `fault` to the next `calls` launches or resizes, or with `None` to all of them.
    pub fn set_fault(&self, fault: Fault, calls: Option<u32>) {
        self.state().fault = (calls != Some(0)).then_some((fault, calls));
        self.fault_changed.notify_waiters();
    }

    /// Lets calls succeed again.
    pub fn clear_fault(&self) {
        self.set_fault(Fault::Hang, Some(0));
    }

    /// What the fake has received.
    pub fn record(&self) -> Record {
        self.state().record.clone()
    }

    /// How many workers are starting or ready.
    pub fn running(&self) -> u32 {
        self.state().workers.len() as u32
    }

    fn config(&self) -> Config {
        let config = self.config.lock();
        config.unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn describe(&self) -> Probe {
        Probe::new("a fake, which starts nothing and records every call")
    }

    /// Records a call, and lets it go ahead unless a fault or the limit is in its way.
    /// `fits` says whether there is room, and takes it if so.
    async fn admit(
        &self,
        op: Op,
        count: u32,
        fits: impl FnOnce(&mut State) -> bool,
    ) -> Result<(), ProviderError> {
        let changed = self.fault_changed.notified();
        let (call, fault) = {
            let mut state = self.state();
            let fault = state.fault.take();
            state.fault = fault.filter(|&(_, calls)| calls != Some(1));
            if let Some((_, Some(calls))) = &mut state.fault {
                *calls -= 1;
            }
            (state.record.open(op, count), fault.map(|(fault, _)| fault))
        };
        if fault == Some(Fault::Hang) {
            changed.await;
        }
        let mut state = self.state();
        let result = match fault {
            Some(Fault::Refuse(class)) => Err(ProviderError::new(
                class,
                "the fake was told to fail this call",
            )),
            _ if fits(&mut state) => Ok(()),
            _ => Err(ProviderError::new(
                ErrorClass::AtCapacity,
                "the fake is at its `limit`",
            )),
        };
        state
            .record
            .close(call, result.clone().map_err(|error| error.class()));
        result
    }

    fn has_room_for(&self, workers: usize) -> bool {
        self.config()
            .limit
            .is_none_or(|limit| workers <= limit as usize)
    }

    fn new_worker(&self, id: String, stop: CancellationToken) -> Worker {
        Worker {
            id,
            ready_at: Instant::now() + self.config().startup,
            stop,
        }
    }

    /// A worker's life: its start-up, and then its work, which never ends if there is none.
    fn life(&self) -> impl Future<Output = ()> + Send + 'static {
        let (startup, work) = (self.config().startup, self.work.clone());
        async move {
            sleep(startup).await;
            match work {
                Some(work) => work.run().await,
                None => std::future::pending().await,
            }
        }
    }
}
