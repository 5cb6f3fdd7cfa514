//! A Redis list, and optionally the list to which workers move what they are working on.

use std::sync::Arc;

use async_trait::async_trait;

use super::Server;
use crate::config::{self, Field, Table};
use crate::sources::{self, Backlog, Connections, Source, SourceError};

struct List {
    server: Arc<Server>,
    key: String,
    processing_key: Option<String>,
}

pub fn open(table: &Table, connections: &Connections) -> config::Result<Arc<dyn Source>> {
    sources::only(table, &["url", "key", "processing_key"])?;
    let key = table.need("key", "\"emails\"")?.string()?;
    let processing_key =
        table.optional("processing_key", |field: &Field| match field.string()? {
            name if name == key => Err(field.error(
                "is the same as `key`, so each task would count twice; name the other list",
            )),
            name => Ok(name),
        })?;
    Ok(Arc::new(List {
        server: Server::read(table, connections)?,
        key,
        processing_key,
    }))
}

#[async_trait]
impl Source for List {
    /// Waiting is read first, so a task that moves in between is seen twice rather than missed.
    async fn read(&self) -> Result<Backlog, SourceError> {
        let mut commands = redis::pipe();
        commands.llen(&self.key);
        let Some(processing_key) = &self.processing_key else {
            let (waiting,) = self.server.query(&commands).await?;
            return Ok(Backlog::new(waiting, None));
        };
        let (waiting, in_flight) = self.server.query(commands.llen(processing_key)).await?;
        Ok(Backlog::new(waiting, Some(in_flight)))
    }

    async fn warnings(&self) -> Result<Vec<String>, SourceError> {
        Ok(Vec::from_iter(self.server.warn_if_absent(&self.key).await?))
    }
}
