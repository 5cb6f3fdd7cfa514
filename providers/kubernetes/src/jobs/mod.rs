//! A launcher: one Job for each worker. Its name comes from the worker's id, so creating it twice is safe.

mod sighting;
mod template;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use http::Method;
use muster_net::{Batch, Renewed, Shared};
use muster_provider::{ErrorClass, Exit, Launch, Launcher, Limits, Probe, ProviderError};
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep};

use self::sighting::Sightings;
use self::template::{POOL_LABEL, Template, name_of};
use crate::Config;
use crate::api::{Api, BATCH, Request};
use crate::objects::{Pod, Refusal};

const POLL_REST: Duration = Duration::from_secs(1);
/// The launches of one burst share one reading of the template.
const TEMPLATE_KEPT: Duration = Duration::from_secs(2);
/// The waits before a create whose outcome is unknown is made again.
const REPEAT_AFTER: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(3),
];
/// A create that an earlier run of Muster sent may still be carried out for this long.
const LATE_CREATE: Duration = Duration::from_secs(10);

/// For each open launch, by the name of its Job, whether it is to be stopped. It outlives a reload.
pub(crate) type Stops = Shared<String, AtomicBool>;

/// Starts each worker as a Job, from a PodTemplate or a suspended CronJob.
pub struct Jobs {
    api: Api,
    pool: String,
    /// Finds the pool's Jobs, and their pods.
    selector: String,
    config: Config,
    template: Renewed<Result<Arc<Template>, ProviderError>>,
    polls: Batch<Sightings>,
    polls_fail: AtomicBool,
    stops: Arc<Stops>,
}

impl Jobs {
    pub(crate) fn new(api: Api, pool: &str, config: Config, stops: Arc<Stops>) -> Self {
        Self {
            api,
            pool: pool.into(),
            selector: format!("{POOL_LABEL}={}", name_of(&[pool])),
            config,
            template: Renewed::default(),
            polls: Batch::new(POLL_REST),
            polls_fail: AtomicBool::new(false),
            stops,
        }
    }

    fn job_name(&self, worker: &str) -> String {
        name_of(&[&self.pool, worker])
    }

    /// A failure is shared too, so that a burst does not wait for one time-out after another.
    async fn template(&self) -> Result<Arc<Template>, ProviderError> {
        self.template.discard_at(TEMPLATE_KEPT);
        let fetch = async {
            let template = Template::fetch(&self.api, &self.config.resource).await;
            Ok::<_, Infallible>(template.map(Arc::new))
        };
        let Ok(template) = self.template.get(fetch).await;
        template
    }

    async fn create(&self, launch: &Launch) -> Result<(), ProviderError> {
        let job = self.template().await?.job(&self.pool, launch, &self.config);
        let request = Request::write(Method::POST, BATCH, "jobs", &job).launching(launch);
        let attempt = async || match self.api.send::<IgnoredAny>(request.clone()).await {
            Err(failure) if failure.reason != "AlreadyExists" => Err(failure.error),
            _ => Ok(()),
        };
        let unknown = match attempt().await {
            Err(error) if error.class() == ErrorClass::OutcomeUnknown => error,
            known => return known,
        };
        // A refusal of a repeat says nothing of the first attempt.
        for wait in REPEAT_AFTER {
            sleep(wait).await;
            if attempt().await.is_ok() {
                return Ok(());
            }
        }
        Err(unknown)
    }

    async fn delete(&self, job: &str) -> Result<(), ProviderError> {
        self.api.delete(BATCH, &format!("jobs/{job}")).await
    }

    /// A poll that fails sees nothing, and is simply made again.
    async fn poll(&self, names: Vec<String>) -> Sightings {
        let sightings = sighting::poll(&self.api, &self.selector, names).await;
        let failed_before = self.polls_fail.swap(sightings.is_err(), Relaxed);
        if let (Err(error), false) = (&sightings, failed_before) {
            tracing::warn!(pool = %self.pool, "cannot see how the pool's Jobs are doing: {error}");
        }
        sightings.unwrap_or_default()
    }

    /// Follows a Job until nothing of it runs or can start. An error says that its worker never started.
    /// A Job that has not been seen is waited for until `expected_by`.
    async fn watch(
        &self,
        launch: &Launch,
        stop: &AtomicBool,
        mut expected_by: Option<Instant>,
    ) -> Result<Exit, ProviderError> {
        let name = &self.job_name(&launch.worker);
        let mut member = self.polls.join(name);
        let (mut started, mut given_up) = (false, None);
        loop {
            let sightings = member.next(|names| self.poll(names)).await;
            let Some(seen) = sightings.get(name) else {
                continue;
            };
            if seen.job.is_some() || !seen.pods.is_empty() {
                expected_by = None;
                started |= seen.pods.iter().any(Pod::has_started);
                launch.set_running(started);
            }
            if !started && given_up.is_none() {
                given_up = seen.trouble();
            }
            let is_over = seen.pods.iter().all(Pod::has_ended);
            let is_stopped = stop.load(Relaxed);
            match seen.exit() {
                Some(_) if is_over && is_stopped => return Ok(Exit::Finished),
                Some(exit) if is_over => return Ok(exit),
                Some(_) => {}
                None if seen.job.is_some() => {
                    if is_stopped || (given_up.is_some() && !started) {
                        // If this fails, the next poll shows the Job again.
                        let _ = self.delete(name).await;
                    }
                }
                None if !is_over => {}
                None if started || (is_stopped && expected_by.is_none()) => {
                    return Ok(Exit::Finished);
                }
                None if expected_by > Some(Instant::now()) && !is_stopped => {}
                None => {
                    let why = format!("job {name} was deleted before its pod started");
                    return Err(given_up.unwrap_or(ProviderError::new(ErrorClass::Transient, why)));
                }
            }
        }
    }
}

#[async_trait]
impl Launcher for Jobs {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        let (api, config) = (&self.api, &self.config);
        let template = Template::fetch(api, &config.resource).await?;
        let (namespace, seconds) = (api.namespace().await?, config.lifetime.as_secs());
        let resource = &config.resource;
        let summary = format!("Jobs from {resource} in {namespace}, time limit {seconds}s");
        let mut probe = Probe::new(summary);
        probe.warnings = template.warnings(config);

        let job = template.job(&self.pool, &Launch::new(&self.pool, "check"), config);
        let create = Request::write(Method::POST, BATCH, "jobs", &job).dry_run();
        match api.send::<IgnoredAny>(create).await {
            Err(full) if full.error.class() == ErrorClass::AtCapacity => {
                probe.warnings.push(full.error.to_string());
            }
            answer => drop(answer?),
        }
        api.may_delete(BATCH, "jobs").await?;
        sighting::poll(api, &self.selector, Vec::new()).await?;
        Refusal::list(api, "kind", "Job").await?;
        Ok(probe)
    }

    async fn limits(&self) -> Result<Limits, ProviderError> {
        Ok(Limits::new(Some(self.config.lifetime), None))
    }

    async fn launch(&self, launch: Launch) -> Result<Exit, ProviderError> {
        let stop = self.stops.get(self.job_name(&launch.worker));
        Box::pin(self.create(&launch)).await?;
        launch.set_running(false);
        self.watch(&launch, &stop, None).await
    }

    async fn adopt(&self, worker: &str) -> Option<Exit> {
        self.follow(Launch::new(&self.pool, worker)).await
    }

    async fn follow(&self, launch: Launch) -> Option<Exit> {
        let stop = self.stops.get(self.job_name(&launch.worker));
        let expected_by = Some(Instant::now() + LATE_CREATE);
        self.watch(&launch, &stop, expected_by).await.ok()
    }

    async fn stop(&self, worker: &str) {
        let job = self.job_name(worker);
        if let Some(stop) = self.stops.find(&job) {
            stop.store(true, Relaxed);
        }
        // If this fails, or comes before the Job is made, the open launch deletes it.
        let _ = self.delete(&job).await;
    }
}
