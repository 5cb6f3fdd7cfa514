//! The queues that live in Redis. Each kind is a `Queue`, and the rest is common to them.

mod address;
pub mod bullmq;
pub mod celery;
pub mod list;
mod names;
pub mod rq;
mod scan;
mod schedule;
mod server;
pub mod sidekiq;
pub mod stream;
mod subscriber;
mod total;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use self::server::Server;
use self::watch::Watch;
use super::{Backlog, Connections, Source, SourceError, tls};
use crate::reader::{self, Field, Table};

/// How one library lays a queue out.
///
/// A read follows a task's path (scheduled, waiting, in flight), so that a task that moves
/// meanwhile is seen twice rather than missed.
trait Queue: Sized + Send + Sync + 'static {
    /// Its config keys, beside those of every Redis kind.
    const KEYS: &[&str];
    /// The classes of `notify-keyspace-events` that tell of its new tasks.
    const EVENT_CLASSES: &str;
    const STALENESS: Duration = Duration::ZERO;

    fn new(table: &Table, server: &Arc<Server>, connections: &Connections) -> reader::Result<Self>;

    /// The keys to which new tasks are added.
    fn entrances(&self) -> Vec<String>;

    fn read(&self, server: &Server) -> impl Future<Output = Result<Backlog, SourceError>> + Send;

    /// A warning if the server shows no sign of this queue, which has just been read as empty.
    fn warn_if_unknown(
        &self,
        server: &Server,
    ) -> impl Future<Output = Result<Option<String>, SourceError>> + Send;

    /// A warning if tasks in flight cannot be seen.
    fn warn_if_blind(&self, _: &Server) -> impl Future<Output = Option<String>> + Send {
        async { None }
    }
}

struct RedisSource<Q> {
    server: Arc<Server>,
    queue: Q,
    watch: Option<Box<Watch>>,
}

fn open<Q: Queue>(table: &Table, connections: &Connections) -> reader::Result<Arc<dyn Source>> {
    let keys = [&address::KEYS, Q::KEYS, &tls::KEYS, &["watch"]];
    super::only(table, &keys.concat())?;
    let server = Server::read(table, connections)?;
    let queue = Q::new(table, &server, connections)?;
    let watch = (table.or("watch", false, Field::boolean)?)
        .then(|| Box::new(Watch::new(&server, queue.entrances(), connections)));
    Ok(Arc::new(RedisSource {
        server,
        queue,
        watch,
    }))
}

#[async_trait]
impl<Q: Queue> Source for RedisSource<Q> {
    async fn read(&self) -> Result<Backlog, SourceError> {
        self.queue.read(&self.server).await
    }

    async fn warnings(&self) -> Result<Vec<String>, SourceError> {
        let backlog = self.read().await?;
        let mut warnings = self.server.warnings();
        if backlog.waiting == 0 && backlog.due_soon == 0 && backlog.in_flight < Some(1) {
            warnings.extend(self.queue.warn_if_unknown(&self.server).await?);
        }
        warnings.extend(self.queue.warn_if_blind(&self.server).await);
        if self.watch.is_some() {
            warnings.extend(watch::warn_if_off(&self.server, Q::EVENT_CLASSES).await);
        }
        Ok(warnings)
    }

    async fn changed(&self) {
        match &self.watch {
            // Boxed, or every pool would carry the room that this needs.
            Some(watch) => Box::pin(watch.changed(&self.server)).await,
            None => std::future::pending().await,
        }
    }

    fn staleness(&self) -> Duration {
        Q::STALENESS + self.server.replica_lag().unwrap_or_default()
    }
}

/// What it risks when tasks in flight are unknown.
const BLIND_RISK: &str = "tasks in flight are unknown and the pool may stop a worker that is busy";

fn string_or(table: &Table, key: &str, default: &str) -> reader::Result<String> {
    table.or(key, default.into(), Field::string)
}
