//! One open launch: finding its execution, and staying with it to its end.

use std::sync::Arc;
use std::time::Duration;

use muster_net::Shared;
use muster_provider::{ErrorClass, Exit, Launch, ProviderError};
use tokio::sync::watch::Sender;
use tokio::time::Instant;

use crate::execution::{Sighting, worker_key};
use crate::poll::Job;

/// Reads lag. An execution does not exist only once `MISSES` polls in a row, over this long, have lacked it.
const LAG: Duration = Duration::from_secs(20);
const MISSES: u32 = 3;
/// Cloud Run may clear an obstacle by itself, so an execution is cancelled only if one stays this long.
const OBSTACLE_WAIT: Duration = Duration::from_secs(5);
const CANCEL_AGAIN_AFTER: Duration = Duration::from_secs(10);

/// For each open launch, by its worker's key, whether it is to be stopped. It outlives a reload.
pub(crate) type Stops = Shared<String, Sender<bool>>;

pub(crate) struct Following<'a> {
    job: &'a Job,
    launch: &'a Launch,
    key: String,
    stop: Arc<Sender<bool>>,
}

impl<'a> Following<'a> {
    pub fn new(job: &'a Job, stops: &Stops, launch: &'a Launch) -> Self {
        let key = worker_key(&launch.pool, &launch.worker);
        let stop = stops.get(key.clone());
        Self {
            job,
            launch,
            key,
            stop,
        }
    }

    /// Looks through the listings for the worker's execution, until it is found or surely does not exist.
    pub async fn find(&self) -> Option<Sighting> {
        let (mut member, mut absence) = (self.job.batch.join(&self.key), Absence::default());
        loop {
            let findings = member.next(|keys| self.job.poll(keys)).await;
            match findings.get(&self.key) {
                Some(Some(sighting)) => return Some(sighting.clone()),
                Some(None) if absence.is_sure() || *self.stop.borrow() => return None,
                _ => {}
            }
        }
    }

    /// Waits for the end of execution `id`. `first` is what has been seen of it already.
    pub async fn until_end(
        &self,
        id: &str,
        first: Option<Sighting>,
    ) -> Result<Exit, ProviderError> {
        let (mut member, mut absence) = (self.job.batch.join(id), Absence::default());
        let (mut course, mut latest) = (Course::default(), first);
        let (mut cancel_at, mut stop) = (Instant::now(), self.stop.subscribe());
        loop {
            if let Some(end) = latest.as_ref().and_then(|it| course.note(it)) {
                return end;
            }
            self.launch.set_running(course.started);
            // Only a sighting from just now may cancel for an obstacle: it may have started since.
            let is_stuck = latest.is_some() && course.is_stuck();
            let is_due = !course.cancelled && cancel_at <= Instant::now();
            let is_stopped = *stop.borrow_and_update();
            if is_due && (is_stuck || is_stopped) {
                course.cancelled = cancel(self.job, &self.launch.pool, id).await;
                cancel_at = Instant::now() + CANCEL_AGAIN_AFTER;
            }
            // A worker is stopped because it holds no task just now, so that must not wait for a poll.
            let findings = tokio::select! {
                findings = member.next(|keys| self.job.poll(keys)) => findings,
                _ = stop.changed() => Arc::default(),
            };
            latest = findings.get(id).cloned().flatten();
            if latest.is_some() {
                absence = Absence::default();
            } else if findings.contains_key(id) && absence.is_sure() {
                return course.vanished(id);
            }
        }
    }
}

/// Returns whether Cloud Run agreed.
pub(crate) async fn cancel(job: &Job, pool: &str, id: &str) -> bool {
    let result = job.api.cancel(id).await;
    if let Err(error) = &result {
        tracing::warn!(%pool, "cannot cancel execution {id}: {error}");
    }
    result.is_ok()
}

/// The polls in a row that have lacked an execution.
#[derive(Default)]
struct Absence {
    since: Option<Instant>,
    misses: u32,
}

impl Absence {
    /// Counts one more.
    fn is_sure(&mut self) -> bool {
        self.misses += 1;
        let since = self.since.get_or_insert_with(Instant::now);
        self.misses >= MISSES && since.elapsed() >= LAG
    }
}

/// What the sightings of one execution add up to.
#[derive(Default)]
struct Course {
    seen: bool,
    started: bool,
    /// Cloud Run has agreed to cancel it.
    cancelled: bool,
    /// What keeps it from starting, and since when.
    obstacle: Option<(ProviderError, Instant)>,
}

impl Course {
    /// Gives the launch's answer, once there is one.
    fn note(&mut self, sighting: &Sighting) -> Option<Result<Exit, ProviderError>> {
        self.seen = true;
        self.started |= sighting.started;
        self.obstacle = match (sighting.obstacle.clone(), self.obstacle.take()) {
            _ if self.started => None,
            // A cancelled execution need not say any more what had held it up.
            (_, Some(earlier)) if self.cancelled => Some(earlier),
            (Some(error), Some((_, since))) => Some((error, since)),
            (now, _) => now.map(|error| (error, Instant::now())),
        };
        let end = sighting.end.clone()?;
        Some(
            self.obstacle
                .take()
                .map_or(Ok(end), |(error, _)| Err(error)),
        )
    }

    fn is_stuck(&self) -> bool {
        (self.obstacle.as_ref()).is_some_and(|(_, since)| since.elapsed() >= OBSTACLE_WAIT)
    }

    fn vanished(&self, id: &str) -> Result<Exit, ProviderError> {
        match self.seen {
            true => Ok(Exit::Crashed(format!("execution {id} was deleted"))),
            false => Err(ProviderError::new(
                ErrorClass::OutcomeUnknown,
                format!(
                    "Cloud Run accepted execution {id}, and then never showed it; look for \
                     something that deletes the job's executions"
                ),
            )),
        }
    }
}
