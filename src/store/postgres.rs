//! Reaching the PostgreSQL server that holds the state.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::{ConnectOptions, PgConnection};
use url::Url;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
/// A replica that freezes inside a transaction must not keep its locks from the others.
const SESSION: &str = "SET idle_in_transaction_session_timeout = '2s'; \
    SET statement_timeout = '3500ms'; SET default_transaction_isolation = 'read committed'";

/// It has no `Debug` or `Display`, so its password cannot reach a log.
#[derive(Clone)]
pub struct Server {
    url: Url,
    options: Arc<PgConnectOptions>,
}

impl PartialEq for Server {
    fn eq(&self, other: &Self) -> bool {
        self.url == other.url
    }
}

impl Eq for Server {}

impl Server {
    pub fn new(url: Url) -> Option<Self> {
        let mut options = PgConnectOptions::from_url(&url)
            .ok()?
            .disable_statement_logging()
            .extra_float_digits(None);
        if options.get_application_name().is_none() {
            options = options.application_name("muster");
        }
        let options = Arc::new(options);
        Some(Self { url, options })
    }

    pub(super) fn name(&self) -> String {
        let (host, port) = (self.options.get_host(), self.options.get_port());
        format!("the state in PostgreSQL at {host}:{port}")
    }

    pub(super) async fn connect(&self) -> sqlx::Result<PgConnection> {
        let mut connection = within(self.options.connect()).await?;
        within(sqlx::Executor::execute(&mut connection, SESSION)).await?;
        Ok(connection)
    }

    pub(super) async fn listen(&self, channel: &str) -> sqlx::Result<PgListener> {
        let pool = PgPoolOptions::new()
            .max_connections(1)
            // The pauses between its attempts grow to a fifth of this.
            .acquire_timeout(ANSWER_TIMEOUT / 2)
            .max_lifetime(None)
            .idle_timeout(None)
            .connect_lazy_with((*self.options).clone());
        let mut listener = within(PgListener::connect_with(&pool)).await?;
        listener.eager_reconnect(false);
        within(listener.listen(channel)).await?;
        Ok(listener)
    }
}

pub async fn within<T>(call: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
    let silence = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "no answer").into());
    let answer = tokio::time::timeout(ANSWER_TIMEOUT, call).await;
    answer.unwrap_or_else(silence)
}

/// The codes are those of the manual's appendix "PostgreSQL Error Codes".
pub fn mend(code: &str) -> &'static str {
    match code {
        "28000" | "28P01" => "check the user and password in `state`, and pg_hba.conf",
        "3D000" => "create the database, or correct its name in `state`",
        "3F000" | "42501" => "let this role create and change tables in its schema",
        "25006" => "point `state` at the primary, not at a standby",
        "53100" => "the server's disk is full, so free some space on it",
        "53300" => "free some of the server's connections",
        _ => "check `state`, and that the server is up",
    }
}
