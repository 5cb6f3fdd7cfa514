//! The queues that live in Redis, and the connection that they share.

pub mod bullmq;
pub mod celery;
pub mod list;
pub mod rq;
pub mod sidekiq;
pub mod stream;

use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ErrorKind, FromRedisValue, Pipeline, RedisError};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{Cause, Connections, SourceError};
use crate::config::{self, Table};
use crate::text;

/// Shorter than a read's time-out, so that a dead connection is noticed and replaced.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A failure to connect answers for every pool this long, so that they do not all dial in turn.
const REDIAL_AFTER: Duration = Duration::from_millis(250);
/// A search for similar keys looks at up to this many thousand keys.
const SCAN_ROUNDS: usize = 100;

/// One server. Commands from all pools travel pipelined on one connection.
pub struct Server {
    client: Client,
    /// Host and port, without the password.
    address: String,
    link: Mutex<Link>,
}

#[derive(Default)]
struct Link {
    state: Option<Result<MultiplexedConnection, (Instant, SourceError)>>,
    /// Counts connections, so that a late failure of an old one does not close its successor.
    generation: u64,
}

impl Server {
    /// Reads `url`.
    fn read(table: &Table, connections: &Connections) -> config::Result<Arc<Self>> {
        let field = table.need("url", "\"redis://127.0.0.1:6379\"")?;
        let url = field.url(&["redis", "rediss", "redis+unix", "unix"])?;
        let client = Client::open(url.as_str()).map_err(|_| {
            field.error(
                "is not a Redis URL; write it as redis://[USER:PASSWORD@]HOST:PORT[/DATABASE]",
            )
        })?;
        let address = client.get_connection_info().addr().to_string();
        Ok(connections.share(url.as_str(), || Self {
            client,
            address,
            link: Mutex::default(),
        }))
    }

    async fn connection(&self) -> Result<(MultiplexedConnection, u64), SourceError> {
        let mut link = self.link.lock().await;
        match &link.state {
            Some(Ok(connection)) => return Ok((connection.clone(), link.generation)),
            Some(Err((at, error))) if at.elapsed() < REDIAL_AFTER => return Err(error.clone()),
            _ => {}
        }
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(ANSWER_TIMEOUT));
        let dialled = self
            .client
            .get_multiplexed_async_connection_with_config(&config)
            .await;
        let dialled = dialled.map_err(|error| self.explain(&error));
        link.generation += 1;
        link.state = Some(dialled.clone().map_err(|error| (Instant::now(), error)));
        Ok((dialled?, link.generation))
    }

    /// Runs read-only commands. If the server has closed the connection, they get one more try.
    async fn query<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, SourceError> {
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

    /// A warning if `key` is absent, with the keys that it could be a slip for.
    async fn warn_if_absent(&self, key: &str) -> Result<Option<String>, SourceError> {
        if self.query::<(bool,)>(redis::pipe().exists(key)).await?.0 {
            return Ok(None);
        }
        let mut similar = Vec::new();
        let mut cursor = 0_u64;
        for _ in 0..SCAN_ROUNDS {
            let mut scan = redis::pipe();
            scan.cmd("SCAN").arg(cursor).arg("COUNT").arg(1000);
            // The warning stands without its hint, and a narrow ACL may well forbid SCAN.
            let Ok(((next, keys),)) = self.query::<((u64, Vec<Vec<u8>>),)>(&scan).await else {
                break;
            };
            similar.extend(
                keys.iter()
                    .map(|key| String::from_utf8_lossy(key).into_owned()),
            );
            let best = text::similar(key, similar.iter().map(String::as_str));
            similar = best.into_iter().take(5).map(Into::into).collect();
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        let similar: Vec<_> = similar
            .iter()
            .map(|key| format!("`{}`", text::excerpt(key)))
            .collect();
        let hint = if similar.is_empty() {
            "no key is similar".into()
        } else {
            format!("similar keys: {}", similar.join(", "))
        };
        Ok(Some(format!(
            "the key `{key}` does not exist, so the queue is empty or the name is wrong; {hint}"
        )))
    }
}
