//! The open database, as the controller uses it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};

use super::connection::Connection;
use super::error::{Result, StoreError, failed};
use super::file::StateFile;
use super::inbox::{Arrivals, Deposit};
use super::pools::{self, Save, Stored, StoredDecision};
use super::schema;
use super::target::{Location, Target};
use super::trouble::Trouble;
use super::writer::{Job, Writer};

/// Writes that may wait for the writer. Beyond it a pool waits its turn, and an event is refused.
const MAX_QUEUED: usize = 16_384;
/// With this many waiting, the writer has its next two commits in hand.
const CROWD: usize = 512;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Database {
    /// The same after a restart and on every replica, and different for any other Muster.
    pub id: String,
    pub(super) target: Target,
    jobs: mpsc::Sender<Job>,
    pub(super) reader: Arc<Mutex<Connection>>,
    pub trouble: Arc<Trouble>,
}

fn too_slow() -> StoreError {
    failed("the state is not keeping up with its writes; try again shortly")
}

impl Database {
    /// Gives `None` for [`Location::Memory`].
    pub async fn open(location: &Location, arrivals: Arrivals) -> Result<Option<Self>> {
        let (target, file) = match location {
            Location::Memory => return Ok(None),
            Location::File(path) => {
                let file = StateFile::open(path).await?;
                (file.target(), Some(Arc::new(file)))
            }
            #[cfg(feature = "postgres")]
            Location::Postgres(server) => (Target::Postgres(server.clone()), None),
        };
        let mut connection = Connection::new(target.clone());
        let mut id = schema::migrate(&mut connection, &target.name()).await?;
        if let Some(file) = &file {
            id = format!("{id}-{}", file.inode());
        }
        let (jobs, queue) = mpsc::channel(MAX_QUEUED);
        let trouble = Arc::<Trouble>::default();
        let writer = Writer {
            connection,
            channel: file.is_none().then(|| channel(&id)),
            file,
            arrivals,
            trouble: trouble.clone(),
        };
        tokio::spawn(writer.run(queue));
        Ok(Some(Self {
            id,
            reader: Arc::new(Mutex::new(Connection::new(target.clone()))),
            target,
            jobs,
            trouble,
        }))
    }

    /// Whether other replicas may use it too.
    pub fn is_shared(&self) -> bool {
        !matches!(self.target, Target::File(_))
    }

    /// Whether a write would only join a long queue.
    pub fn is_crowded(&self) -> bool {
        MAX_QUEUED - self.jobs.capacity() >= CROWD
    }

    /// A file that takes too long is treated as one that is full: saves fail at once until a write ends.
    pub async fn save(&self, save: Arc<Save>) -> Result<()> {
        let (answer, answered) = oneshot::channel();
        let written = async {
            let _ = self.jobs.send(Job::Save(save, answer)).await;
            answered.await.unwrap_or_else(|_| Err(too_slow()))
        };
        if self.is_shared() {
            return written.await;
        }
        self.refuse_if_hung()?;
        let in_time = tokio::time::timeout(REQUEST_TIMEOUT, written).await;
        in_time.unwrap_or_else(|_| {
            self.trouble.report(Some(StoreError::Hung));
            Err(StoreError::Hung)
        })
    }

    fn refuse_if_hung(&self) -> Result<()> {
        match self.trouble.is_hung() {
            true => Err(StoreError::Hung),
            false => Ok(()),
        }
    }

    /// Stores all of `events` or none, and returns how many were repeats.
    pub async fn deposit(&self, events: Vec<Deposit>) -> Result<usize> {
        self.refuse_if_hung()?;
        let (answer, answered) = oneshot::channel();
        let _ = self.jobs.try_send(Job::Deposit(events, answer));
        match tokio::time::timeout(REQUEST_TIMEOUT, answered).await {
            Ok(Ok(result)) => result,
            _ => Err(self.trouble.latest().unwrap_or_else(too_slow)),
        }
    }

    /// What is stored of each of these pools. One whose rows are damaged has an error of its own.
    pub async fn load(&self, names: &[&str]) -> Result<Vec<(String, Result<Stored>)>> {
        pools::load(&mut *self.reader.lock().await, names).await
    }

    /// Up to `limit` decisions with ids below `before`, newest first.
    pub async fn decisions(
        &self,
        pool: &str,
        before: u64,
        limit: usize,
    ) -> Result<Vec<StoredDecision>> {
        let turn = tokio::time::timeout(REQUEST_TIMEOUT, self.reader.clone().lock_owned()).await;
        let (mut connection, pool) = (turn.map_err(|_| too_slow())?, pool.to_owned());
        // A client that hangs up must not leave the connection in the middle of a statement.
        let read =
            tokio::spawn(
                async move { pools::decisions(&mut connection, &pool, before, limit).await },
            );
        read.await.unwrap_or_else(|_| Err(too_slow()))
    }

    /// Finishes the writes that are queued, and folds SQLite's log into the file.
    pub async fn close(&self) {
        self.reader.lock().await.close().await;
        let _ = self.jobs.send(Job::Close).await;
        self.jobs.closed().await;
    }
}

/// Where the replicas of the state with this id tell each other of changes.
pub fn channel(id: &str) -> String {
    format!("muster_{id}")
}
