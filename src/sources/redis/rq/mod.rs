//! An RQ queue: its list of job ids, and its registries.

mod ended;

use std::sync::Arc;

use tokio::sync::Mutex;

use self::ended::Ended;
use super::schedule::{self, Schedule};
use super::total::Total;
use super::{Queue, Server, names, string_or};
use crate::reader::{self, Table};
use crate::sources::{Backlog, Connections, Source, SourceError};

/// So many of the jobs that workers have just taken are checked for having started.
const MOST_TAKEN: u64 = 100;

struct Rq {
    prefix: String,
    name: String,
    list: String,
    scheduled: Schedule,
    ended: Mutex<Ended>,
    begun: Total,
}

pub fn open(table: &Table, connections: &Connections) -> reader::Result<Arc<dyn Source>> {
    super::open::<Rq>(table, connections)
}

impl Rq {
    /// While a job's process starts, the job is both taken and started. It counts once.
    async fn taken_or_started(&self, server: &Server, taken: u64) -> Result<u64, SourceError> {
        let (prefix, mut commands) = (&self.prefix, redis::pipe());
        // One by one, as an ACL that was written for this source need not allow `LRANGE`.
        for place in 0..taken.min(MOST_TAKEN) {
            commands.lindex(format!("{}:intermediate", self.list), place as isize);
        }
        let ids: Vec<Option<Vec<u8>>> = server.query(&commands).await?;
        commands.clear();
        for id in ids.iter().flatten() {
            commands.exists([format!("{prefix}:executions:").as_bytes(), id].concat());
        }
        // Last, so that it counts each job that has just been found to have an execution.
        commands.zcard(format!("{prefix}:wip:{}", self.name));
        let mut answers: Vec<u64> = server.query(&commands).await?;
        let started = answers.pop().unwrap_or(0);
        let unstarted = answers
            .iter()
            .filter(|&&executions| executions == 0)
            .count() as u64;
        let unasked = taken.saturating_sub(MOST_TAKEN);
        Ok(started.saturating_add(unstarted).saturating_add(unasked))
    }

    async fn enqueued_at(&self, server: &Server, id: &[u8]) -> Result<Option<f64>, SourceError> {
        let job = [self.prefix.as_bytes(), b":job:", id].concat();
        let (at,): (Option<String>,) = server.query(redis::pipe().hget(job, "enqueued_at")).await?;
        Ok(at.as_deref().and_then(schedule::parse))
    }
}

impl Queue for Rq {
    const KEYS: &[&str] = &["queue", "prefix"];
    const EVENT_CLASSES: &str = "lz";

    fn new(table: &Table, _: &Arc<Server>, _: &Connections) -> reader::Result<Self> {
        let name = string_or(table, "queue", "default")?;
        let prefix = string_or(table, "prefix", "rq")?;
        Ok(Self {
            list: format!("{prefix}:queue:{name}"),
            scheduled: Schedule {
                key: format!("{prefix}:scheduled:{name}"),
                score_per_second: 1.0,
            },
            ended: Mutex::default(),
            begun: Total::default(),
            prefix,
            name,
        })
    }

    fn entrances(&self) -> Vec<String> {
        vec![self.list.clone(), self.scheduled.key.clone()]
    }

    async fn read(&self, server: &Server) -> Result<Backlog, SourceError> {
        let Self {
            prefix, name, list, ..
        } = self;
        // First, so that a job that ends meanwhile does not count as both ended and started.
        let ended = self.ended.lock().await.read(server, prefix, name).await;
        let (now, mut commands) = (schedule::now(), redis::pipe());
        self.scheduled
            .ask(&mut commands, now)
            // Jobs whose dependencies have finished, and which a worker has yet to enqueue.
            .zcard(format!("{prefix}:ready:{name}"))
            .llen(list)
            .lindex(list, 0)
            // A job stays here from being taken until its process has started.
            .llen(format!("{list}:intermediate"))
            // Expired entries count too: their worker died, and only another will retry or fail them.
            .zcard(format!("{prefix}:wip:{name}"))
            .exists(format!("{prefix}:suspended"));
        type Answers<S> = (u64, u64, S, S, u64, u64, Option<Vec<u8>>, u64, u64, bool);
        let (due, soon, first_due, first_soon, ready, queued, next, taken, started, suspended): Answers<_> =
            server.query(&commands).await?;

        let in_flight = Some(match taken.min(started) {
            0 => taken.saturating_add(started),
            _ => self.taken_or_started(server, taken).await?,
        });
        let mut backlog = Backlog {
            begun_total: ended.map(|ended| self.begun.raise(ended, ended.saturating_add(started))),
            ..Backlog::new(0, in_flight)
        };
        if suspended {
            return Ok(backlog);
        }
        backlog.waiting = queued.saturating_add(ready);
        if let Some(id) = next {
            let since = self.enqueued_at(server, &id).await?;
            backlog.oldest = since.and_then(|since| schedule::age(since, now));
        }
        Ok(backlog.plus(
            self.scheduled
                .backlog(now, (due, soon, first_due, first_soon)),
        ))
    }

    async fn warn_if_unknown(&self, server: &Server) -> Result<Option<String>, SourceError> {
        let set = format!("{}:queues", self.prefix);
        let Some(unlisted) = names::warn_if_unlisted(server, &set, &self.list).await? else {
            return Ok(None);
        };
        let elsewhere = names::warn_of_prefix(server, &format!(":queue:{}", self.name)).await;
        Ok(elsewhere.or(Some(unlisted)))
    }
}
