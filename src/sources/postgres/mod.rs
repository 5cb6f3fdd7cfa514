//! The user's own query on a job table in PostgreSQL.

mod access;
mod listener;
mod row;
mod server;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::{Mutex, Notify};
use tokio::time::Instant;

use self::access::Access;
use self::listener::Listener;
use self::server::{Pace, Server};
use super::{Backlog, Cause, Connections, Source, SourceError};
use crate::config::{self, Field, Table};

/// PostgreSQL cuts a longer name short.
const MAX_CHANNEL_BYTES: usize = 63;
/// A slow query then tries the quick connections again, or one bad moment could leave it behind
/// queries that are always slow.
const SLOW_FOR: Duration = Duration::from_secs(15);

struct Postgres {
    server: Arc<Server>,
    statement: Arc<str>,
    /// When the query last proved too long for the quick connections.
    slow_since: Mutex<Option<Instant>>,
    watch: Option<(Arc<Listener>, Arc<Notify>)>,
}

pub fn open(table: &Table, connections: &Connections) -> config::Result<Arc<dyn Source>> {
    super::only(table, &["url", "query", "watch", "ca_file"])?;
    let (address, access) = Access::read(table)?;
    let query = table.need("query", "\"SELECT count(*) FROM jobs\"")?;
    let statement = row::statement(&query.string()?).into();
    let watch = table.optional("watch", channel)?.map(|channel| {
        let listener = connections.share(&address, || Listener::new(access.clone()));
        let hint = listener.subscribe(channel);
        (listener, hint)
    });
    Ok(Arc::new(Postgres {
        server: connections.share(&address, || Server::new(access)),
        statement,
        slow_since: Mutex::default(),
        watch,
    }))
}

fn channel(field: &Field) -> config::Result<String> {
    Some(field.string()?)
        .filter(|name| name.len() <= MAX_CHANNEL_BYTES && !name.contains('\0'))
        .ok_or_else(|| field.error("is not a channel's name; use up to 63 bytes of text"))
}

#[async_trait]
impl Source for Postgres {
    async fn read(&self) -> Result<Backlog, SourceError> {
        let run = |pace| self.server.run(&self.statement, pace, "");
        let mut slow_since = self.slow_since.lock().await;
        if slow_since.is_none_or(|since| since.elapsed() > SLOW_FOR) {
            if let Some(rows) = run(Pace::Quick).await? {
                return row::backlog(&rows);
            }
            *slow_since = Some(Instant::now());
        }
        let rows = run(Pace::Slow).await?.ok_or_else(|| {
            Cause::BadAnswer.error(format!(
                "`query` was stopped after {}s; add an index, or cap its count with LIMIT",
                Pace::Slow.limit().as_secs()
            ))
        })?;
        row::backlog(&rows)
    }

    /// With `row_security` off, a query that a policy would filter is refused instead.
    async fn warnings(&self) -> Result<Vec<String>, SourceError> {
        let strict = "SET LOCAL row_security = off";
        match self.server.run(&self.statement, Pace::Slow, strict).await {
            Err(error) if error.cause == Cause::Credentials => Ok(vec![
                "row-level security applies to this role, so `query` may not see every job; check the table's policies, or read a view that its owner made".into(),
            ]),
            other => other.map(|_| Vec::new()),
        }
    }

    async fn changed(&self) {
        let Some((listener, hint)) = &self.watch else {
            return std::future::pending().await;
        };
        listener.start();
        hint.notified().await;
    }
}
