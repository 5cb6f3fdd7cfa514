//! Where the state is, how to connect to it, and what to say when that fails.

use std::path::PathBuf;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, SqliteConnection};

use super::error::{StoreError, failed};
use crate::text;

pub(super) const DAMAGED: &str =
    "the file is damaged, so restore it from a backup, or move it away to start afresh";

/// Where the state is kept.
#[derive(Clone, PartialEq, Eq)]
pub enum Location {
    Memory,
    File(PathBuf),
    #[cfg(feature = "postgres")]
    Postgres(super::postgres::PostgresServer),
}

impl Location {
    /// Whether TLS is asked for, and the server's certificate is not checked.
    pub fn is_unverified(&self) -> bool {
        match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(server) => server.is_unverified(),
            _ => false,
        }
    }
}

/// A database to connect to.
#[derive(Clone)]
pub(super) enum Target {
    File(Box<SqliteConnectOptions>),
    #[cfg(feature = "postgres")]
    Postgres(super::postgres::PostgresServer),
}

pub(super) enum Open {
    File(SqliteConnection),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgConnection),
}

impl Target {
    pub async fn connect(&self) -> Result<Open, StoreError> {
        let open = match self {
            Self::File(options) => SqliteConnection::connect_with(options)
                .await
                .map(Open::File),
            #[cfg(feature = "postgres")]
            Self::Postgres(server) => server.connect().await.map(Open::Postgres),
        };
        open.map_err(|error| self.explain(&error))
    }

    pub fn name(&self) -> String {
        match self {
            Self::File(options) => format!("the state file {}", options.get_filename().display()),
            #[cfg(feature = "postgres")]
            Self::Postgres(server) => server.name(),
        }
    }

    pub fn explain(&self, error: &sqlx::Error) -> StoreError {
        let (said, code) = match error {
            sqlx::Error::Database(error) => {
                (error.message().into(), error.code().unwrap_or_default())
            }
            sqlx::Error::Configuration(why) => (why.to_string(), "".into()),
            _ => (error.to_string(), "".into()),
        };
        let fix = match self {
            Self::File(_) => sqlite_fix(&code),
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => super::postgres::fix(&code),
        };
        let said = text::excerpt(&said);
        failed(format!("cannot use {}: {said}; {fix}", self.name()))
    }
}

/// The fix for one of SQLite's result codes, whose low byte is the primary code.
fn sqlite_fix(code: &str) -> &'static str {
    match code.parse::<u32>().unwrap_or(0) & 0xff {
        5 | 6 => "close the other program that is writing to it",
        10 | 13 => "the disk is full or failing, so free some space on it",
        11 | 26 => DAMAGED,
        _ => "check that Muster may write to the file and its folder",
    }
}
