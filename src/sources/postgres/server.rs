//! The connections on which the queries for one database run.
//!
//! sqlx's own pool is not used: it retries a refused connection until its time is up, and then
//! reports a time-out in place of the cause.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use sqlx::{AssertSqlSafe, ConnectOptions, Executor, PgConnection};
use tokio::sync::Semaphore;

use super::access::Access;
use crate::sources::{Cause, SourceError};

const QUICK_CONNECTIONS: usize = 4;
const SLOW_CONNECTIONS: usize = 2;
const QUERY_CANCELED: &str = "57014";

/// Quick and slow queries have connections of their own, so that slow ones only hold up each other.
#[derive(Clone, Copy)]
pub enum Pace {
    Quick,
    Slow,
}

impl Pace {
    /// The statement time-out. The two together are shorter than a read's.
    pub fn limit(self) -> Duration {
        match self {
            Self::Quick => Duration::from_millis(500),
            Self::Slow => Duration::from_secs(3),
        }
    }
}

pub struct Server {
    access: Access,
    /// A read that is dropped half-way closes its connection, so these are all ready for use.
    idle: Mutex<Vec<PgConnection>>,
    quick: Semaphore,
    slow: Semaphore,
}

impl Server {
    pub fn new(access: Access) -> Self {
        Self {
            access,
            idle: Mutex::default(),
            quick: Semaphore::new(QUICK_CONNECTIONS),
            slow: Semaphore::new(SLOW_CONNECTIONS),
        }
    }

    /// Runs `statement` after `setup`, in a read-only transaction that is rolled back. `None` if it
    /// ran out of time.
    pub async fn run(
        &self,
        statement: &Arc<str>,
        pace: Pace,
        setup: &str,
    ) -> Result<Option<Vec<String>>, SourceError> {
        let _turn = match pace {
            Pace::Quick => self.quick.acquire().await,
            Pace::Slow => self.slow.acquire().await,
        };
        let begin = format!(
            "BEGIN READ ONLY; SET LOCAL statement_timeout = {}; SET LOCAL idle_in_transaction_session_timeout = '10s'; {setup}",
            pace.limit().as_millis()
        );
        let mut connection = self.begin(&begin).await?;
        // A prepared statement cannot be several, and an unnamed one outlives no transaction.
        let query = sqlx::query_scalar(AssertSqlSafe(statement.clone())).persistent(false);
        let rows = query.fetch_all(&mut connection).await;
        if connection.execute("ROLLBACK").await.is_ok() {
            self.idle().push(connection);
        }
        match rows {
            Ok(rows) => Ok(Some(rows)),
            Err(sqlx::Error::Database(error))
                if error.code().as_deref() == Some(QUERY_CANCELED) =>
            {
                Ok(None)
            }
            Err(error) => Err(self.access.explain(&error)),
        }
    }

    /// A connection on which `begin` has run. Those that the server has closed are passed over.
    async fn begin(&self, begin: &str) -> Result<PgConnection, SourceError> {
        loop {
            let idle = self.idle().pop();
            let is_new = idle.is_none();
            let mut connection = match idle {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            match connection.execute(AssertSqlSafe(begin)).await {
                Ok(_) => return Ok(connection),
                Err(error) if is_new => return Err(self.access.explain(&error)),
                Err(_) => {}
            }
        }
    }

    async fn connect(&self) -> Result<PgConnection, SourceError> {
        let connection = self.access.options()?.connect().await;
        connection.map_err(|error| match error {
            sqlx::Error::Configuration(_) => Cause::Credentials.error(format!(
                "cannot log in to {}; check the password and the TLS parameters in `url`",
                self.access.name()
            )),
            error => self.access.explain(&error),
        })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<PgConnection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
