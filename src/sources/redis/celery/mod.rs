//! A Celery queue on the Redis broker, as Kombu lays it out.
//!
//! There is no schedule. A task that is not yet due lies in the queue's lists like any other until
//! a worker takes it, and then in the `unacked` hash until it has run or the worker hands it back.

mod lane;
mod unacked;

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Deserialize;
use tokio::sync::Mutex;

use self::lane::Lane;
use self::unacked::Unacked;
use super::{Queue, Server, names, schedule, string_or};
use crate::config::{self, Field, Table};
use crate::sources::{Backlog, Connections, Source, SourceError};

const PRIORITY_STEPS: [u32; 4] = [0, 3, 6, 9];
const SEPARATOR: &str = "\x06\x16";

struct Celery {
    layout: Layout,
    /// One list for each priority step.
    lists: Vec<String>,
    lanes: Mutex<Vec<Lane>>,
    unacked: Arc<Mutex<Unacked>>,
    acks_late: bool,
}

/// What the names of the queue's keys are made of.
struct Layout {
    prefix: String,
    queue: String,
    separator: String,
}

#[derive(Deserialize)]
struct Message {
    headers: Option<Headers>,
}

#[derive(Deserialize)]
struct Headers {
    eta: Option<String>,
}

pub fn open(table: &Table, connections: &Connections) -> config::Result<Arc<dyn Source>> {
    super::open::<Celery>(table, connections)
}

impl Message {
    fn eta(&self) -> Option<f64> {
        schedule::parse(self.headers.as_ref()?.eta.as_ref()?)
    }
}

impl Layout {
    fn list(&self, step: u32) -> String {
        match step {
            0 => format!("{}{}", self.prefix, self.queue),
            _ => format!("{}{}{}{step}", self.prefix, self.queue, self.separator),
        }
    }

    /// The set of routes from an exchange to its queues.
    fn bindings(&self, exchange: &str) -> String {
        format!("{}_kombu.binding.{exchange}", self.prefix)
    }
}

fn priority_steps(field: &Field) -> config::Result<BTreeSet<u32>> {
    let steps = field.one_or_more()?;
    steps.iter().map(|step| step.whole(0..=255)).collect()
}

impl Queue for Celery {
    const KEYS: &[&str] = &[
        "queue",
        "prefix",
        "priority_steps",
        "separator",
        "acks_late",
    ];
    const EVENT_CLASSES: &str = "l";

    fn new(table: &Table, server: &Server, connections: &Connections) -> config::Result<Self> {
        let layout = Layout {
            prefix: table.optional("prefix", Field::text)?.unwrap_or_default(),
            queue: string_or(table, "queue", "celery")?,
            separator: table
                .optional("separator", Field::text)?
                .unwrap_or_else(|| SEPARATOR.into()),
        };
        let mut steps = BTreeSet::from(PRIORITY_STEPS);
        table.update("priority_steps", &mut steps, priority_steps)?;
        Ok(Self {
            lists: steps.iter().map(|&step| layout.list(step)).collect(),
            lanes: Mutex::new(steps.iter().map(|_| Lane::default()).collect()),
            unacked: server.share(&layout.prefix, connections),
            acks_late: table.optional("acks_late", Field::boolean)?.unwrap_or(true),
            layout,
        })
    }

    fn entrances(&self) -> Vec<String> {
        self.lists.clone()
    }

    async fn read(&self, server: &Server) -> Result<Backlog, SourceError> {
        let mut commands = redis::pipe();
        for list in &self.lists {
            commands.llen(list);
        }
        commands.hlen(unacked::hash(&self.layout));
        let mut lengths: Vec<u64> = server.query(&commands).await?;
        let any_unacked = lengths.pop() != Some(0);

        let mut lanes = self.lanes.lock().await;
        let reads = lanes.iter_mut().zip(&self.lists).zip(&lengths);
        let reads = reads.map(|((lane, list), &length)| lane.read(server, list, length));
        let listed = futures::future::try_join_all(reads).await?;

        let mut held = Backlog::new(0, Some(0));
        // A worker may have taken a task since the lengths were read.
        if any_unacked || lengths.iter().any(|&length| length > 0) {
            held = unacked::read(&self.unacked, server, &self.layout).await?;
        }
        if !self.acks_late {
            // A task is acknowledged as it begins, so those that are held have not begun.
            held.waiting = held.in_flight.take().unwrap_or_default();
        }
        Ok(listed.into_iter().fold(held, Backlog::plus))
    }

    async fn warn_if_unknown(&self, server: &Server) -> Result<Option<String>, SourceError> {
        let (lists,): (u64,) = server.query(redis::pipe().exists(&self.lists)).await?;
        if lists > 0 {
            return Ok(None);
        }
        // A queue's own exchange bears its name, and outlasts its tasks.
        names::warn_if_absent(server, &self.layout.bindings(&self.layout.queue)).await
    }
}
