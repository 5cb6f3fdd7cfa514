//! How to reach a database, and what its refusals mean.

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::config::{self, Table};
use crate::sources::files::CaFile;
use crate::sources::{Cause, SourceError, web};
use crate::text;

#[derive(Clone)]
pub struct Access {
    options: PgConnectOptions,
    ca_file: Option<CaFile>,
}

impl Access {
    /// Reads `url` and `ca_file`. The text is the same for sources that can share connections.
    pub fn read(table: &Table) -> config::Result<(String, Self)> {
        let field = table.need(
            "url",
            "\"postgres://USER:PASSWORD@127.0.0.1:5432/DATABASE\"",
        )?;
        let url = field.url(&["postgres", "postgresql"])?;
        let mut options = PgConnectOptions::from_url(&url)
            .map_err(|_| {
                field.error(
                    "is not a PostgreSQL URL; check its parameters, such as `sslmode` and `port`",
                )
            })?
            .disable_statement_logging()
            // Connection poolers refuse start-up parameters that they do not know.
            .extra_float_digits(None);
        if options.get_application_name().is_none() {
            options = options.application_name("muster");
        }
        let ca_file = CaFile::of(table)?;
        // In the weaker modes the authority would be ignored.
        if ca_file.is_some() && !matches!(options.get_ssl_mode(), PgSslMode::VerifyCa) {
            options = options.ssl_mode(PgSslMode::VerifyFull);
        }
        Ok((format!("{url} {ca_file:?}"), Self { options, ca_file }))
    }

    pub fn options(&self) -> Result<PgConnectOptions, SourceError> {
        let options = self.options.clone();
        let Some(file) = &self.ca_file else {
            return Ok(options);
        };
        Ok(options.ssl_root_cert_from_pem(file.load()?.0.into_bytes()))
    }

    pub fn name(&self) -> String {
        match self.options.get_socket() {
            Some(socket) => format!("PostgreSQL at {}", socket.display()),
            None => format!(
                "PostgreSQL at {}:{}",
                self.options.get_host(),
                self.options.get_port()
            ),
        }
    }

    pub fn explain(&self, error: &sqlx::Error) -> SourceError {
        let server = self.name();
        let Some(error) = error.as_database_error() else {
            return web::unreachable(&server, &web::innermost(error));
        };
        let said = text::excerpt(error.message());
        // The codes are those of the manual's appendix "PostgreSQL Error Codes".
        let (cause, mend) = match &*error.code().unwrap_or_default() {
            "28000" | "28P01" => (
                Cause::Credentials,
                "check the user and password in `url`, and pg_hba.conf",
            ),
            "42501" => (Cause::Credentials, "grant this role what `query` reads"),
            "3D000" => (Cause::Missing, "check the database's name in `url`"),
            "3F000" | "42P01" | "42703" => (
                Cause::Missing,
                "check the names in `query`, and the database in `url`",
            ),
            "25006" => (Cause::BadAnswer, "`query` may only read"),
            "53300" => (Cause::Unreachable, "free some of the server's connections"),
            code if code.starts_with("08") || code.starts_with("57P") => {
                (Cause::Unreachable, "check that the server is up")
            }
            _ => (
                Cause::BadAnswer,
                "correct `query`, which must be one SELECT",
            ),
        };
        cause.error(format!("{server} says: {said}; {mend}"))
    }
}
