//! A Sidekiq queue: its list, and its part of the sets and process hashes that all queues share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::schedule::{self, SOON, Scored};
use super::{Queue, Server, names, string_or};
use crate::config::{self, Table};
use crate::sources::{Backlog, Connections, Source, SourceError};

/// How often a process writes down what it is working on, as of Sidekiq 7. Version 6 takes 5 s.
const HEARTBEAT: Duration = Duration::from_secs(10);
/// One look at what the queues share serves all pools this long.
const SURVEY_LIFE: Duration = Duration::from_secs(1);
/// How many of a set's earliest jobs are opened to find their queue.
const MOST_OPENED: isize = 1000;
const MOST_PROCESSES: usize = 10_000;
/// Sidekiq 8 writes times in milliseconds. As seconds, this would be the year 5138.
const LEAST_MILLIS: f64 = 1e11;

struct Sidekiq {
    name: String,
    list: String,
    survey: Arc<Mutex<Option<Survey>>>,
}

/// A job, or a process's note of one.
#[derive(Deserialize)]
struct Job {
    queue: Option<String>,
    enqueued_at: Option<f64>,
}

struct Survey {
    taken: Instant,
    sets: [DueJobs; 2],
    /// By queue. `None` if there are too many processes to ask.
    busy: Option<HashMap<String, u64>>,
}

/// The jobs of one sorted set that are due or soon will be.
struct DueJobs {
    /// The times of those that were opened, by queue.
    times: HashMap<String, Vec<f64>>,
    opened: u64,
    unopened_due: u64,
    unopened_soon: u64,
}

pub fn open(table: &Table, connections: &Connections) -> config::Result<Arc<dyn Source>> {
    super::open::<Sidekiq>(table, connections)
}

fn queue_of(json: &[u8]) -> Option<String> {
    serde_json::from_slice::<Job>(json).ok()?.queue
}

fn enqueued_at(json: &[u8]) -> Option<f64> {
    let at = serde_json::from_slice::<Job>(json).ok()?.enqueued_at?;
    Some(if at < LEAST_MILLIS { at } else { at / 1000.0 })
}

impl DueJobs {
    async fn read(server: &Server, key: &str) -> Result<Self, SourceError> {
        let now = schedule::now();
        let mut commands = redis::pipe();
        commands
            .zcount(key, "-inf", now)
            .zcount(key, "-inf", now + SOON)
            .zrangebyscore_limit_withscores(key, "-inf", now + SOON, 0, MOST_OPENED);
        let (due, all, jobs): (u64, u64, Scored) = server.query(&commands).await?;
        let opened = jobs.len() as u64;
        let mut times = HashMap::<_, Vec<_>>::new();
        for (queue, at) in jobs
            .iter()
            .filter_map(|(json, at)| Some((queue_of(json)?, *at)))
        {
            times.entry(queue).or_default().push(at);
        }
        Ok(Self {
            times,
            opened,
            unopened_due: due.saturating_sub(opened),
            unopened_soon: all.saturating_sub(due.max(opened)),
        })
    }

    /// The queue is taken to have the same share of the unopened jobs as of the opened ones. If any
    /// of them are due it has at least one, so that other queues' jobs cannot hide its own: the
    /// worker that this wakes moves the due jobs of all queues to their lists.
    fn backlog(&self, queue: &str, now: f64) -> Backlog {
        let times = self.times.get(queue).map_or(&[][..], Vec::as_slice);
        let share = |count: u64| count.saturating_mul(times.len() as u64) / self.opened.max(1);
        let due = share(self.unopened_due).max(self.unopened_due.min(1));
        let unopened = Backlog {
            due_soon: share(self.unopened_soon),
            ..Backlog::new(due, Some(0))
        };
        let opened = times.iter().map(|&at| schedule::task(at, now));
        opened.fold(unopened, Backlog::plus)
    }
}

async fn busy_by_queue(server: &Server) -> Result<Option<HashMap<String, u64>>, SourceError> {
    let mut commands = redis::pipe();
    commands
        .cmd("SRANDMEMBER")
        .arg("processes")
        .arg(MOST_PROCESSES + 1);
    let (processes,): (Vec<Vec<u8>>,) = server.query(&commands).await?;
    if processes.len() > MOST_PROCESSES {
        return Ok(None);
    }
    let mut busy = HashMap::new();
    if processes.is_empty() {
        return Ok(Some(busy));
    }
    commands.clear();
    for process in &processes {
        // The hash was renamed in the course of version 6.
        for suffix in [":work", ":workers"] {
            commands.hvals([process, suffix.as_bytes()].concat());
        }
    }
    let work: Vec<Vec<Vec<u8>>> = server.query(&commands).await?;
    for queue in work.iter().flatten().filter_map(|json| queue_of(json)) {
        *busy.entry(queue).or_default() += 1;
    }
    Ok(Some(busy))
}

impl Survey {
    async fn take(server: &Server) -> Result<Self, SourceError> {
        let taken = Instant::now();
        let (scheduled, retries, busy) = tokio::try_join!(
            DueJobs::read(server, "schedule"),
            DueJobs::read(server, "retry"),
            busy_by_queue(server)
        )?;
        Ok(Self {
            taken,
            sets: [scheduled, retries],
            busy,
        })
    }

    fn backlog(&self, queue: &str) -> Backlog {
        let busy = self.busy.as_ref();
        let in_flight = busy.map(|busy| busy.get(queue).copied().unwrap_or_default());
        let sets = self
            .sets
            .iter()
            .map(|set| set.backlog(queue, schedule::now()));
        sets.fold(Backlog::new(0, in_flight), Backlog::plus)
    }
}

impl Sidekiq {
    async fn shared_part(&self, server: &Server) -> Result<Backlog, SourceError> {
        let asked = Instant::now();
        let mut latest = self.survey.lock().await;
        let survey = match latest.take() {
            Some(survey) if asked < survey.taken + SURVEY_LIFE => survey,
            _ => Survey::take(server).await?,
        };
        Ok(latest.insert(survey).backlog(&self.name))
    }
}

impl Queue for Sidekiq {
    const KEYS: &[&str] = &["queue"];
    const EVENT_CLASSES: &str = "l";
    const STALENESS: Duration = HEARTBEAT.saturating_add(SURVEY_LIFE);

    fn new(table: &Table, server: &Server, connections: &Connections) -> config::Result<Self> {
        let name = string_or(table, "queue", "default")?;
        Ok(Self {
            list: format!("queue:{name}"),
            name,
            survey: server.share("", connections),
        })
    }

    fn entrances(&self) -> Vec<String> {
        vec![self.list.clone()]
    }

    async fn read(&self, server: &Server) -> Result<Backlog, SourceError> {
        let shared = self.shared_part(server).await?;
        let mut commands = redis::pipe();
        commands.llen(&self.list).lindex(&self.list, -1);
        let (waiting, next): (u64, Option<Vec<u8>>) = server.query(&commands).await?;
        let since = next.as_deref().and_then(enqueued_at);
        Ok(shared.plus(Backlog {
            oldest: since.and_then(|since| schedule::age(since, schedule::now())),
            ..Backlog::new(waiting, Some(0))
        }))
    }

    async fn warn_if_unknown(&self, server: &Server) -> Result<Option<String>, SourceError> {
        names::warn_if_unlisted(server, "queues", &self.name).await
    }
}
