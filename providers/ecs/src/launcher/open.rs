//! A pool's open launches, by which a worker is stopped even after a reload has changed the cluster.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use muster_net::Shared;

use crate::api::Api;
use crate::config::short;

/// By worker.
pub(crate) type Launches = Shared<String, Open>;

pub(crate) struct Open {
    api: Api,
    arn: OnceLock<String>,
    unwanted: AtomicBool,
    /// How the last StopTask went.
    stopped: tokio::sync::Mutex<Option<bool>>,
}

impl Open {
    pub fn new(api: &Api) -> Self {
        Self {
            api: api.clone(),
            arn: OnceLock::new(),
            unwanted: AtomicBool::new(false),
            stopped: tokio::sync::Mutex::default(),
        }
    }

    pub fn note_task(&self, arn: &str) {
        self.arn.get_or_init(|| arn.to_owned());
    }

    pub fn want_stop(&self) {
        self.unwanted.store(true, Relaxed);
    }

    pub fn is_unwanted(&self) -> bool {
        self.unwanted.load(Relaxed)
    }

    /// The launch calls this after each poll, so a StopTask that fails is made again.
    pub async fn stop_if_wanted(&self) {
        let Some(arn) = self.arn.get().filter(|_| self.is_unwanted()) else {
            return;
        };
        let mut stopped = self.stopped.lock().await;
        if *stopped == Some(true) {
            return;
        }
        let answer = self.api.stop(arn, "Muster stopped this worker").await;
        if let (None, Err(error)) = (stopped.replace(answer.is_ok()), answer) {
            tracing::warn!(task = short(arn), "cannot stop an ECS task yet: {error}");
        }
    }
}
