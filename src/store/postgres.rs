//! Reaching the PostgreSQL server that holds the state.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use sqlx::postgres::PgListener;
use sqlx::{AssertSqlSafe, Executor, PgConnection};

use crate::sources::postgres::{Address, Wanted};
use crate::text;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_FILE_BYTES: u64 = 1 << 20;
/// A replica that freezes inside a transaction must not keep its locks from the others.
const SESSION: &str = "SET idle_in_transaction_session_timeout = '2s'; \
    SET statement_timeout = '3500ms'; SET default_transaction_isolation = 'read committed'";
const HAS_STATE: &str =
    "SELECT 1 FROM pg_tables WHERE tablename = 'muster_meta' AND schemaname = current_schema()";

/// It has no `Debug` or `Display`, so its password cannot reach a log. Clones share one login.
#[derive(Clone)]
pub struct PostgresServer(Arc<ArcSwap<Login>>);

struct Login {
    url: String,
    address: Address,
    /// The config's `state_file`, if the URL came from one.
    file: Option<String>,
}

/// Two are equal if they name the same database, whatever their user and password.
impl PartialEq for PostgresServer {
    fn eq(&self, other: &Self) -> bool {
        self.0.load().address.is_same_place(&other.0.load().address)
    }
}

impl Eq for PostgresServer {}

impl Login {
    fn new(url: &str, file: Option<String>) -> Result<Self, String> {
        Ok(Self {
            address: Address::parse(url, Default::default())?,
            url: url.into(),
            file,
        })
    }

    /// The URL that its file holds now, if that has changed and still names the same database.
    fn rotated(&self) -> Option<Self> {
        let bytes = text::read_bounded(self.file.as_ref()?.as_ref(), MAX_FILE_BYTES).ok()?;
        let url = Some(text::decode(&bytes).0).filter(|url| url.trim() != self.url)?;
        let new = Self::new(url.trim(), self.file.clone()).ok()?;
        new.address.is_same_place(&self.address).then_some(new)
    }
}

impl PostgresServer {
    /// `file` is where `url` came from. It is read again for each connection.
    pub fn new(url: &str, file: Option<String>) -> Result<Self, String> {
        let login = Login::new(url, file)?;
        Ok(Self(Arc::new(ArcSwap::from_pointee(login))))
    }

    /// New connections log in as `other`'s do.
    pub fn log_in_as(&self, other: &Self) {
        self.0.store(other.0.load_full());
    }

    pub(super) fn is_unverified(&self) -> bool {
        self.0.load().address.warning().is_some()
    }

    pub(super) fn name(&self) -> String {
        format!("the state in {}", self.0.load().address.name())
    }

    fn login(&self) -> Arc<Login> {
        if let Some(rotated) = self.0.load().rotated() {
            self.0.store(rotated.into());
        }
        self.0.load_full()
    }

    /// Why the server cannot be reached, if waiting could change that.
    pub async fn out_of_reach(&self) -> Option<String> {
        let error = match self.connect().await {
            Ok(connection) => {
                let _ = within(sqlx::Connection::close(connection)).await;
                return None;
            }
            Err(error) => error,
        };
        let may_pass = match &error {
            // It is starting, stopping or full.
            sqlx::Error::Database(error) => {
                (error.code()).is_some_and(|code| code.starts_with("57P") || code == "53300")
            }
            sqlx::Error::Io(error) => error.kind() != io::ErrorKind::InvalidData,
            _ => false,
        };
        may_pass.then(|| {
            format!(
                "cannot use {}: {}",
                self.name(),
                text::excerpt(&error.to_string())
            )
        })
    }

    pub(super) async fn connect(&self) -> sqlx::Result<PgConnection> {
        let address = &self.login().address;
        let mut connection = match address.has_several_hosts() {
            true => address.find(Wanted::Primary).await?.1,
            false => within(address.connect(0)).await?,
        };
        within(connection.execute(SESSION)).await?;
        if let Some(schema) = &address.schema {
            within(use_schema(&mut connection, schema)).await?;
        }
        Ok(connection)
    }

    pub(super) async fn listen(&self, channel: &str) -> sqlx::Result<PgListener> {
        let address = &self.login().address;
        let host = match address.has_several_hosts() {
            true => address.find(Wanted::Primary).await?.0.host,
            false => 0,
        };
        let mut listener = within(address.listener(host)).await?;
        within(listener.listen(channel)).await?;
        Ok(listener)
    }
}

/// Release 0.1 ignored the URL's schema, so a state that it left in the default one stays in use.
async fn use_schema(connection: &mut PgConnection, schema: &str) -> sqlx::Result<()> {
    let in_default = connection.fetch_optional(HAS_STATE).await?.is_some();
    let set = AssertSqlSafe(format!("SET search_path = {schema}"));
    connection.execute(set).await?;
    if in_default && connection.fetch_optional(HAS_STATE).await?.is_none() {
        connection.execute("RESET search_path").await?;
    }
    Ok(())
}

pub async fn within<T>(call: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
    let silence = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "no answer").into());
    let answer = tokio::time::timeout(ANSWER_TIMEOUT, call).await;
    answer.unwrap_or_else(silence)
}

/// The codes are those of the manual's appendix "PostgreSQL Error Codes".
pub fn fix(code: &str) -> &'static str {
    match code {
        "28000" | "28P01" => "check the user and password in `state`, and pg_hba.conf",
        "3D000" => "create the database, or correct its name in `state`",
        "3F000" | "42501" => "create its schema, and let this role create and change tables there",
        "25006" => "point `state` at the primary, not at a standby",
        "53100" => "the server's disk is full, so free some space on it",
        "53300" => "free some of the server's connections",
        _ => "check `state`, and that the server is up",
    }
}
