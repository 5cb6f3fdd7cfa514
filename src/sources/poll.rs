//! How often a source is read. It is told from the table alone, so it takes none of its secrets.

use std::time::Duration;

use super::KINDS;
use crate::config::{self, Field, Table};

/// A source's `poll`, or the default of its kind.
pub fn of(table: &Table) -> config::Result<Duration> {
    let (kind, _) = table.kind(KINDS)?;
    let seconds = match kind {
        // Each call is billed, and the counts can be a minute behind.
        "sqs" => 10,
        // These two change only at a scrape, or when statistics are gathered.
        "prometheus" => 5,
        "rabbitmq" => 2,
        // A namespace allows 50 calls for versions a second, and all their figures are cached.
        "temporal" if table.get("deployment").is_some() => 2,
        _ => 1,
    };
    Ok(table
        .optional("poll", read)?
        .unwrap_or(Duration::from_secs(seconds)))
}

pub fn read(field: &Field) -> config::Result<Duration> {
    field.duration_from(Duration::from_millis(10))
}
