//! The `state` key.

use super::{Field, Result, Table};
use crate::store::Location;

pub fn read(root: &Table) -> Result<Location> {
    let Some(field) = root.get("state") else {
        return Ok(Location::File("muster.db".into()));
    };
    let text = field.string()?;
    let text = text.trim();
    let scheme = text
        .split_once(':')
        .map(|(scheme, _)| scheme.to_lowercase());
    match scheme.as_deref() {
        Some(scheme) if is_postgres(scheme) => postgres(&field, text),
        _ if field.is_in_file() => Err(field.error(
            "must name a file that holds a PostgreSQL URL; give a SQLite file's path as `state`",
        )),
        _ if text == "memory" => Ok(Location::Memory),
        // As a file's name, a mistyped URL would put its password on the disk and in the log.
        scheme
            if matches!(scheme, Some("" | "file" | "sqlite"))
                || text
                    .split_once('@')
                    .is_some_and(|(before, _)| before.contains(':'))
                || ["://", "password=", "\0"]
                    .iter()
                    .any(|part| text.contains(part)) =>
        {
            Err(field.error(
                "is neither a file's path nor a PostgreSQL URL; use \"memory\", a path such as \
                 \"muster.db\", or \"postgres://USER:PASSWORD@HOST/DATABASE\"",
            ))
        }
        _ => Ok(Location::File(text.into())),
    }
}

/// What is unsafe about a `state` that is valid.
pub fn warning(state: &Location) -> Option<String> {
    state.is_unverified().then(|| {
        "the certificate of the server in `state` is not verified, so anyone on the network's path can \
         pose as it; put `sslmode=verify-full` in the URL, with `sslrootcert` if it is self-signed"
            .into()
    })
}

#[cfg(feature = "postgres")]
use crate::sources::postgres::is_scheme as is_postgres;

#[cfg(feature = "postgres")]
fn postgres(field: &Field, url: &str) -> Result<Location> {
    let server = crate::store::PostgresServer::new(url, field.file_path()?);
    server
        .map(Location::Postgres)
        .map_err(|why| field.error(why))
}

#[cfg(not(feature = "postgres"))]
fn is_postgres(scheme: &str) -> bool {
    scheme.starts_with("postgres")
}

#[cfg(not(feature = "postgres"))]
fn postgres(field: &Field, _: &str) -> Result<Location> {
    Err(field.error("this build of Muster has no PostgreSQL; build it with `--features postgres`"))
}
