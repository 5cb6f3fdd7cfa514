//! The launcher: one execution for each worker.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster_provider::{ErrorClass, Exit, Launch, Launcher, Limits, Probe, ProviderError};
use muster_provider_cloud_run::shared::Priority;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::Config;
use crate::execution::worker_key;
use crate::following::{Following, Stops, cancel};
use crate::poll::Job;
use crate::template::Template;

/// Launches go by a reading of the job that is at most this old.
const FRESH: Duration = Duration::from_secs(30);
/// How long a run with no clear answer is looked for, if the listings fail too.
const LONGEST_SEARCH: Duration = Duration::from_secs(60);

/// Runs one job for one pool. [`Clients::launcher`](crate::Clients::launcher) makes it.
pub struct CloudRunJob {
    pool: String,
    config: Config,
    job: Arc<Job>,
    stops: Arc<Stops>,
    /// The last reading of the job, and when it came.
    template: Mutex<Option<(Result<Template, ProviderError>, Instant)>>,
}

impl CloudRunJob {
    pub(crate) fn new(pool: &str, config: Config, job: Arc<Job>, stops: Arc<Stops>) -> Self {
        Self {
            pool: pool.to_owned(),
            config,
            job,
            stops,
            template: Mutex::default(),
        }
    }

    /// Reads the job, unless that was done within `max_age`. Callers that wait together share a failure too.
    async fn template(&self, max_age: Duration) -> Result<Template, ProviderError> {
        let asked = Instant::now();
        let mut last = self.template.lock().await;
        match &*last {
            Some((read, at)) if *at > asked || (read.is_ok() && at.elapsed() < max_age) => {
                read.clone()
            }
            _ => {
                let job = self.job.api.job(Priority::Urgent).await;
                let read = job.and_then(|job| Template::of(&job, &self.config));
                last.insert((read, Instant::now())).0.clone()
            }
        }
    }
}

#[async_trait]
impl Launcher for CloudRunJob {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        crate::probe::probe(&self.job.api, &self.pool, &self.config).await
    }

    async fn limits(&self) -> Result<Limits, ProviderError> {
        let template = self.template(Duration::ZERO).await?;
        Ok(Limits::new(Some(template.time_limit), None))
    }

    async fn launch(&self, launch: Launch) -> Result<Exit, ProviderError> {
        let following = Following::new(&self.job, &self.stops, &launch);
        let template = self.template(FRESH).await?;
        let overrides = template.overrides(&launch, self.config.report_to.as_deref());
        let error = match self.job.api.run(&launch, overrides).await {
            Ok(id) => return following.until_end(&id, None).await,
            Err(error) if error.class() == ErrorClass::OutcomeUnknown => error,
            Err(refusal) => return Err(refusal),
        };
        // A run has no token, so a second one could make a second worker.
        match timeout(LONGEST_SEARCH, following.find()).await {
            Ok(Some(found)) => following.until_end(&found.id.clone(), Some(found)).await,
            _ => Err(error),
        }
    }

    async fn adopt(&self, worker: &str) -> Option<Exit> {
        self.follow(Launch::new(&self.pool, worker)).await
    }

    async fn follow(&self, launch: Launch) -> Option<Exit> {
        let following = Following::new(&self.job, &self.stops, &launch);
        let found = following.find().await?;
        let end = following.until_end(&found.id.clone(), Some(found)).await;
        Some(end.unwrap_or_else(|error| Exit::Crashed(error.to_string())))
    }

    async fn stop(&self, worker: &str) {
        let key = worker_key(&self.pool, worker);
        // An open launch cancels its own execution.
        if let Some(stop) = self.stops.find(&key) {
            stop.send_replace(true);
            return;
        }
        let mut member = self.job.batch.join(&key);
        let findings = member.next(|keys| self.job.poll(keys)).await;
        if let Some(Some(found)) = findings.get(&key)
            && found.end.is_none()
        {
            cancel(&self.job, &self.pool, &found.id).await;
        }
    }
}

impl fmt::Debug for CloudRunJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CloudRunJob")
            .field("resource", &self.config.resource)
            .finish_non_exhaustive()
    }
}
