//! One task for each launch.

mod open;
mod run;
mod watch;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use muster_net::Renewed;
use muster_provider::{ErrorClass, Exit, Launch, Launcher, Limits, Probe, ProviderError};
use tokio::time::Instant;

pub(crate) use self::open::Launches;
use self::open::Open;
use self::watch::Watch;
use crate::api::Api;
use crate::config::short;
use crate::tasks::{End, Stage};
use crate::{LauncherConfig, errors, probe};

/// How long a task of an earlier run of Muster may take to show in ECS's list.
const SEEK_FOR: Duration = Duration::from_secs(60);
/// As long as ECS itself lets a task wait for an instance.
const START_WITHIN: Duration = Duration::from_secs(30 * 60);
/// A new revision may name its containers differently.
const CONTAINER_FRESH_FOR: Duration = Duration::from_secs(60);

/// Runs each worker as an ECS task, and follows it to its end.
pub struct EcsLauncher {
    api: Api,
    config: LauncherConfig,
    launches: Arc<Launches>,
    watch: Watch,
    container: Renewed<String>,
}

impl EcsLauncher {
    pub(crate) fn new(
        api: Api,
        launches: Arc<Launches>,
        pool: &str,
        config: LauncherConfig,
    ) -> Self {
        Self {
            watch: Watch::new(api.clone(), run::started_by(pool)),
            api,
            config,
            launches,
            container: Renewed::default(),
        }
    }

    /// The launch can be found for as long as this is held.
    fn open(&self, worker: &str) -> Arc<Open> {
        (self.launches).get_or(worker.into(), || Open::new(&self.api).into())
    }

    async fn container(&self) -> Result<String, ProviderError> {
        if let Some(name) = &self.config.container {
            return Ok(name.clone());
        }
        self.container.discard_at(CONTAINER_FRESH_FOR);
        let look_up = async {
            let definition = self.api.definition(&self.config.task_definition).await?;
            Ok(probe::container(&definition, None)?
                .name()
                .unwrap_or_default()
                .to_owned())
        };
        self.container.get(look_up).await
    }

    /// Follows a task to its end, and stops it when that is asked for or its time is up.
    async fn see_out(
        &self,
        launch: &Launch,
        open: &Open,
        arn: &str,
        adopted: bool,
    ) -> Result<Exit, ProviderError> {
        open.note_task(arn);
        let (mut member, began) = (self.watch.join(arn), Instant::now());
        // When it was seen to run, and how long it had run by then.
        let mut running: Option<(Instant, Duration)> = None;
        let mut too_slow = false;
        loop {
            open.stop_if_wanted().await;
            let seen = self.watch.next(&mut member).await;
            let task = seen.tasks.0.get(arn).cloned().unwrap_or_default();
            match task.stage {
                Stage::Ended(_) if too_slow && task.started.is_none() => {
                    let message = format!(
                        "task {} did not start in 30 minutes; check the cluster's capacity",
                        short(arn)
                    );
                    return Err(ProviderError::new(ErrorClass::AtCapacity, message));
                }
                Stage::Ended(End::Clean) => return Ok(Exit::Finished),
                Stage::Ended(End::Crashed(how)) => {
                    return Ok(Exit::Crashed(format!("task {}: {how}", short(arn))));
                }
                Stage::Ended(End::NeverRan(reason)) => return Err(errors::of_start(&reason)),
                Stage::Pending if task.created.is_some() => {
                    launch.set_running(false);
                    too_slow = seen.is_whole && began.elapsed() >= START_WITHIN;
                }
                Stage::Running => {
                    launch.set_running(true);
                    // Only a task of an earlier run has to be timed by ECS's clock.
                    let age = |at| SystemTime::now().duration_since(at).ok();
                    let age = task.started.filter(|_| adopted).and_then(age);
                    running.get_or_insert((Instant::now(), age.unwrap_or_default()));
                }
                Stage::Pending | Stage::Stopping => {}
            }
            let age = match running {
                Some((since, age)) => age + since.elapsed(),
                None => began.elapsed().saturating_sub(START_WITHIN),
            };
            if too_slow || age >= self.config.lifetime {
                open.want_stop();
            }
        }
    }

    /// The ARN of a worker's task. Only a whole poll can show that there is none.
    async fn seek(&self, worker: &str, open: &Open) -> Option<String> {
        let (mut member, began) = (self.watch.join(worker), Instant::now());
        loop {
            let gives_up = began.elapsed() >= SEEK_FOR || open.is_unwanted();
            let seen = self.watch.next(&mut member).await;
            let found = seen.task_of(worker);
            if found.is_some() || (gives_up && seen.is_whole) {
                return found;
            }
        }
    }
}

#[async_trait]
impl Launcher for EcsLauncher {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        probe::launcher(&self.api, &self.config, &self.watch.started_by).await
    }

    async fn limits(&self) -> Result<Limits, ProviderError> {
        Ok(Limits::new(Some(self.config.lifetime), None))
    }

    async fn launch(&self, launch: Launch) -> Result<Exit, ProviderError> {
        let open = self.open(&launch.worker);
        let container = self.container().await?;
        let request = run::Request::new(&self.config, &self.watch.started_by, &container, &launch);
        let arn = request.send(&self.api).await?;
        launch.set_running(false);
        self.see_out(&launch, &open, &arn, false).await
    }

    async fn adopt(&self, worker: &str) -> Option<Exit> {
        self.follow(Launch::new("", worker)).await
    }

    async fn follow(&self, launch: Launch) -> Option<Exit> {
        let open = self.open(&launch.worker);
        let arn = self.seek(&launch.worker, &open).await?;
        let exit = self.see_out(&launch, &open, &arn, true).await;
        Some(exit.unwrap_or_else(|error| Exit::Crashed(error.to_string())))
    }

    async fn stop(&self, worker: &str) {
        let known = self.launches.find(&worker.into());
        let open = (known.clone()).unwrap_or_else(|| Open::new(&self.api).into());
        open.want_stop();
        if known.is_none()
            && let Some(arn) = self.seek(worker, &open).await
        {
            open.note_task(&arn);
        }
        open.stop_if_wanted().await;
    }
}

impl fmt::Debug for EcsLauncher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EcsLauncher").field(&self.config).finish()
    }
}
