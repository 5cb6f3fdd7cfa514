//! The hash in which the tasks that workers hold are kept, for all queues together.

use std::collections::{BTreeSet, HashMap};

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{Layout, Message};
use crate::sources::redis::{Server, schedule};
use crate::sources::{Backlog, SourceError};

/// With more tasks held than this, only the latest are opened.
const MOST_OPENED: usize = 10_000;
const PAGE: usize = 500;
const MOST_BINDINGS: usize = 10_000;

/// The hash as it was last seen. An entry never changes, so each is fetched once for all pools.
#[derive(Default)]
pub struct Unacked {
    refreshed: Option<Instant>,
    /// By delivery tag. `None` is an entry that is not a Kombu message.
    by_tag: HashMap<Vec<u8>, Option<Held>>,
    /// Each exchange's routes: routing key, pattern and queue, joined by the separator.
    bindings: HashMap<String, Vec<String>>,
    overflows: bool,
}

struct Held {
    exchange: String,
    routing_key: String,
    eta: Option<f64>,
}

pub fn hash(layout: &Layout) -> String {
    format!("{}unacked", layout.prefix)
}

/// One queue's part. Pools that ask while a refresh is under way share the next one.
pub async fn read(
    shared: &Mutex<Unacked>,
    server: &Server,
    layout: &Layout,
) -> Result<Backlog, SourceError> {
    let asked = Instant::now();
    let mut unacked = shared.lock().await;
    if unacked.refreshed < Some(asked) {
        let began = Instant::now();
        unacked.refresh_tasks(server, layout).await?;
        unacked.refresh_bindings(server, layout).await?;
        unacked.refreshed = Some(began);
    }
    Ok(unacked.backlog(layout))
}

impl Held {
    fn parse(json: &[u8]) -> Option<Self> {
        let (message, exchange, routing_key): (Message, Option<String>, Option<String>) =
            serde_json::from_slice(json).ok()?;
        Some(Self {
            exchange: exchange.unwrap_or_default(),
            routing_key: routing_key.unwrap_or_default(),
            eta: message.eta(),
        })
    }
}

impl Unacked {
    async fn refresh_tasks(&mut self, server: &Server, layout: &Layout) -> Result<(), SourceError> {
        let hash = hash(layout);
        let mut commands = redis::pipe();
        commands.zrevrange(format!("{hash}_index"), 0, MOST_OPENED as isize);
        let (mut tags,): (Vec<Vec<u8>>,) = server.query(&commands).await?;
        self.overflows = tags.len() > MOST_OPENED;
        tags.truncate(MOST_OPENED);

        let (mut kept, mut new) = (HashMap::new(), Vec::new());
        for tag in tags {
            match self.by_tag.remove(&tag) {
                Some(held) => drop(kept.insert(tag, held)),
                None => new.push(tag),
            }
        }
        self.by_tag = kept;
        for tags in new.chunks(PAGE) {
            commands.clear();
            commands.cmd("HMGET").arg(&hash).arg(tags);
            let (entries,): (Vec<Option<Vec<u8>>>,) = server.query(&commands).await?;
            let parse =
                |(tag, json): (&Vec<u8>, Option<Vec<u8>>)| Some((tag.clone(), Held::parse(&json?)));
            self.by_tag
                .extend(tags.iter().zip(entries).filter_map(parse));
        }
        Ok(())
    }

    async fn refresh_bindings(
        &mut self,
        server: &Server,
        layout: &Layout,
    ) -> Result<(), SourceError> {
        let exchanges = self.by_tag.values().flatten().map(|held| &held.exchange);
        let exchanges: BTreeSet<_> = exchanges.filter(|name| !name.is_empty()).collect();
        self.bindings.clear();
        if exchanges.is_empty() {
            return Ok(());
        }
        let mut commands = redis::pipe();
        for exchange in &exchanges {
            commands
                .cmd("SRANDMEMBER")
                .arg(layout.bindings(exchange))
                .arg(MOST_BINDINGS);
        }
        let routes: Vec<Vec<String>> = server.query(&commands).await?;
        self.bindings = exchanges.into_iter().cloned().zip(routes).collect();
        Ok(())
    }

    /// The exchanges that lead to the queue, each with the routing key that does.
    fn routes<'a>(&'a self, layout: &'a Layout) -> Vec<(&'a str, &'a str)> {
        let ending = format!("{}{}", layout.separator, layout.queue);
        let mut found = Vec::new();
        for (exchange, routes) in &self.bindings {
            let key =
                |route: &'a String| route.strip_suffix(&ending)?.split(&layout.separator).next();
            found.extend(
                routes
                    .iter()
                    .filter_map(key)
                    .map(|key| (exchange.as_str(), key)),
            );
        }
        found
    }

    fn backlog(&self, layout: &Layout) -> Backlog {
        let (now, routes) = (schedule::now(), self.routes(layout));
        let is_ours = |held: &&Held| match held.exchange.as_str() {
            "" => held.routing_key == layout.queue,
            exchange => routes
                .iter()
                .any(|&(from, key)| from == exchange && fits(key, &held.routing_key)),
        };
        let ours = self.by_tag.values().flatten().filter(is_ours);
        let tasks = ours.map(|held| match held.eta {
            Some(eta) if eta > now => schedule::task(eta, now),
            _ => Backlog::new(0, Some(1)),
        });
        let mut backlog = tasks.fold(Backlog::new(0, Some(0)), Backlog::plus);
        // What was found is the least that there is, but finding none proves nothing.
        backlog
            .in_flight
            .take_if(|count| self.overflows && *count == 0);
        backlog
    }
}

/// A topic's wildcards are taken to match anything, which may count too much but not too little.
fn fits(bound: &str, routing_key: &str) -> bool {
    match bound
        .split_once(['*', '#'])
        .zip(bound.rsplit_once(['*', '#']))
    {
        Some(((start, _), (_, end))) => {
            routing_key.starts_with(start) && routing_key.ends_with(end)
        }
        None => bound == routing_key,
    }
}
