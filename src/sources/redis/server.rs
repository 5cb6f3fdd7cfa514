//! The connection that all pools on one Redis server share.

use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ErrorKind, FromRedisValue, Pipeline, RedisError, TlsCertificates,
};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::config::{self, Table};
use crate::sources::files::CaFile;
use crate::sources::{Cause, Connections, SourceError};
use crate::text;

/// Shorter than a read's time-out, so that a dead connection is noticed and replaced.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A failure to connect answers for every pool this long, so that they do not all dial in turn.
const REDIAL_AFTER: Duration = Duration::from_millis(250);

/// One server. Commands from all pools travel pipelined on one connection.
pub struct Server {
    client: Client,
    ca_file: Option<CaFile>,
    /// All that sets this server apart from another, the password too.
    identity: String,
    /// Host and port, without the password.
    pub address: String,
    link: Mutex<Link>,
}

#[derive(Default)]
struct Link {
    state: Option<Result<MultiplexedConnection, (Instant, SourceError)>>,
    /// Counts connections, so that a late failure of an old one does not close its successor.
    generation: u64,
}

impl Server {
    /// Reads `url` and `ca_file`.
    pub fn read(table: &Table, connections: &Connections) -> config::Result<Arc<Self>> {
        let field = table.need("url", "\"redis://127.0.0.1:6379\"")?;
        let url = field.url(&["redis", "rediss", "redis+unix", "unix"])?;
        let client = Client::open(url.as_str()).map_err(|_| {
            field.error(
                "is not a Redis URL; write it as redis://[USER:PASSWORD@]HOST:PORT[/DATABASE]",
            )
        })?;
        let address = client.get_connection_info().addr().to_string();
        let ca_file = CaFile::of_url(table, &url, "rediss")?;
        let identity = format!("{url} {ca_file:?}");
        Ok(connections.share(&identity, || Self {
            client,
            ca_file,
            identity: identity.clone(),
            address,
            link: Mutex::default(),
        }))
    }

    /// The `T` that the pools on this server have in common under `name`.
    pub fn share<T: Default + Send + Sync + 'static>(
        &self,
        name: &str,
        connections: &Connections,
    ) -> Arc<T> {
        connections.share(&format!("{} {name}", self.identity), T::default)
    }

    pub fn database(&self) -> i64 {
        self.client.get_connection_info().redis_settings().db()
    }

    pub fn client(&self) -> Result<Client, SourceError> {
        let Some(file) = &self.ca_file else {
            return Ok(self.client.clone());
        };
        let certificates = TlsCertificates {
            client_tls: None,
            root_cert: Some(file.load()?.0.into_bytes()),
        };
        Client::build_with_tls(self.client.get_connection_info().clone(), certificates)
            .map_err(|why| self.explain(&why))
    }

    async fn dial(&self) -> Result<MultiplexedConnection, SourceError> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(ANSWER_TIMEOUT));
        self.client()?
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .map_err(|error| self.explain(&error))
    }

    async fn connection(&self) -> Result<(MultiplexedConnection, u64), SourceError> {
        let mut link = self.link.lock().await;
        match &link.state {
            Some(Ok(connection)) => return Ok((connection.clone(), link.generation)),
            Some(Err((at, error))) if at.elapsed() < REDIAL_AFTER => return Err(error.clone()),
            _ => {}
        }
        // Boxed, or every read would carry the room that dialling needs.
        let dialled = Box::pin(self.dial()).await;
        link.generation += 1;
        link.state = Some(dialled.clone().map_err(|error| (Instant::now(), error)));
        Ok((dialled?, link.generation))
    }

    /// Runs read-only commands. If the server has closed the connection, they get one more try.
    pub async fn query<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, SourceError> {
        let mut retried = false;
        loop {
            let (mut connection, generation) = self.connection().await?;
            let error = match commands.query_async(&mut connection).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            if error.is_io_error() || error.is_unrecoverable_error() {
                let mut link = self.link.lock().await;
                if link.generation == generation {
                    link.state = None;
                }
            }
            if !error.is_connection_dropped() || std::mem::replace(&mut retried, true) {
                return Err(self.explain(&error));
            }
        }
    }

    fn explain(&self, error: &RedisError) -> SourceError {
        let (address, said) = (&self.address, error.to_string());
        let says = |code: &str| said.to_uppercase().contains(code);
        if error.kind() == ErrorKind::AuthenticationFailed || says("NOAUTH") || says("WRONGPASS") {
            Cause::Credentials.error(format!(
                "Redis at {address} refuses the credentials; give the right ones in `url`, as redis://USER:PASSWORD@HOST:PORT"
            ))
        } else if says("NOPERM") {
            Cause::Credentials.error(format!(
                "Redis at {address} does not let this user read the queue; widen its ACL"
            ))
        } else if says("WRONGTYPE") {
            Cause::WrongType.error(format!(
                "a key on Redis at {address} holds another type; check `kind` and the key's name"
            ))
        } else if says("NO SUCH KEY") {
            Cause::Missing.error(format!(
                "a key on Redis at {address} does not exist; check its name"
            ))
        } else if says("LOADING") {
            Cause::Unreachable.error(format!(
                "Redis at {address} is still loading its data; wait for it"
            ))
        } else if says("CERTIFICATE") {
            Cause::Unreachable.error(format!(
                "TLS with Redis at {address} failed: {said}; set `ca_file` to the authority that signed its certificate, and use a host in `url` that the certificate names"
            ))
        } else if error.is_io_error() {
            Cause::Unreachable.error(format!(
                "cannot reach Redis at {address}: {said}; check `url`, and that the server is up"
            ))
        } else {
            Cause::BadAnswer.error(format!(
                "the server at {address} gave an unexpected answer ({}); check that `url` names a Redis server, not a cluster",
                text::excerpt(&said)
            ))
        }
    }
}
