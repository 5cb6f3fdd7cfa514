//! `muster.toml`: read, checked, and turned into what the controller runs.

pub mod client;
pub mod pool;
pub mod schema;
mod server;
mod state;
mod workers;

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

pub use self::pool::PoolConfig;
pub use self::server::{Serving, WebhookSecret};
use crate::providers::Clients;
use crate::reader::{ConfigError, Document, Field, Result, Table};
use crate::sources::Connections;
use crate::store::Location;
use crate::telemetry::Tracing;
use crate::text;

/// Room for some 100,000 pools.
const MAX_FILE_BYTES: u64 = 32 << 20;
/// A new Cloud Run instance can take over a minute to reach its VPC.
const STATE_WAIT: Duration = Duration::from_secs(180);

pub struct Config {
    pub listen: std::net::SocketAddr,
    advertise: Option<String>,
    peer_url: Option<String>,
    pub state: Location,
    /// How long a start waits for a PostgreSQL state that cannot be reached.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    pub state_wait: Duration,
    pub server: Serving,
    pub tracing: Option<Tracing>,
    pub pools: Vec<PoolConfig>,
    /// What is valid and yet unsafe, outside the pools.
    pub warnings: Vec<String>,
}

impl Config {
    /// Reads a config. Its sources share `connections`, and none is opened yet.
    pub fn load(path: &Path, connections: &Connections) -> Result<Self> {
        let mut config = Self::parse(&path.display().to_string(), &read_text(path)?, connections)?;
        if let (Location::File(file), Some(folder)) = (&mut config.state, path.parent()) {
            *file = folder.join(&*file);
        }
        Ok(config)
    }

    /// The URL at which workers reach a Muster that listens on `bound`.
    pub fn url(&self, mut bound: std::net::SocketAddr) -> String {
        if bound.ip().is_unspecified() {
            bound.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
        }
        self.advertise
            .clone()
            .unwrap_or_else(|| format!("{}://{bound}", self.server.scheme()))
    }

    /// Tells providers where their workers reach a Muster that listens on `bound`.
    pub fn inform(&self, clients: &mut Clients, bound: std::net::SocketAddr) {
        (clients.report_to, clients.advertised) = (Some(self.url(bound)), self.advertise.is_some());
    }

    /// The URL at which other replicas reach it.
    pub fn peer_url(&self, bound: std::net::SocketAddr) -> String {
        self.peer_url.clone().unwrap_or_else(|| self.url(bound))
    }

    /// Whether it listens beyond this machine, and yet gives other replicas a loopback address.
    pub fn hides_from_peers(&self) -> bool {
        self.listen.ip().is_unspecified() && self.advertise.is_none() && self.peer_url.is_none()
    }

    pub fn parse(name: &str, text: &str, connections: &Connections) -> Result<Self> {
        Self::read(name, text, connections).map_err(schema::point_to_right_table)
    }

    fn read(name: &str, text: &str, connections: &Connections) -> Result<Self> {
        let document = Document::parse(name, text)?;
        let root = document.root()?;
        root.only(&[
            "listen",
            "advertise",
            "peer_url",
            "state",
            "state_wait",
            "auth",
            "tls",
            "http",
            "tracing",
            "pools",
        ])?;
        let (listen, mut server) = server::read(&root)?;
        let mut own_url = |key| -> Result<Option<String>> {
            let url = root.optional(key, |url| url.url(&["http", "https"]))?;
            let name = url.as_ref().and_then(|url| url.domain());
            server.auth.allowed_hosts.extend(name.map(Into::into));
            Ok(url.map(|url| url.as_str().trim_end_matches('/').into()))
        };
        let (advertise, peer_url) = (own_url("advertise")?, own_url("peer_url")?);
        let state = state::read(&root)?;
        let state_wait = root.or("state_wait", STATE_WAIT, Field::duration)?;
        let tracing = root.optional("tracing", |field| Tracing::read(&field.table()?))?;

        let no_pools =
            || root.error("there are no pools; add one under `[pools.NAME]`, or see `muster init`");
        let tables = root.get("pools").ok_or_else(no_pools)?.table()?;
        let mut pools = Vec::new();
        let mut owners = HashMap::new();
        for (name, field) in tables.fields() {
            let pool = pool::read(name, &field, connections).map_err(|mut error| {
                // A slip in one heading makes a new pool, which lacks all that the real one has.
                let others = tables
                    .fields()
                    .map(|(other, _)| other)
                    .filter(|&other| other != name);
                if field.table().is_ok_and(|table| table.get("max").is_none())
                    && let Some(meant) = text::similar(name, others).first()
                {
                    error
                        .message
                        .push_str(&format!("; or did you mean the pool `{meant}`?"));
                }
                error
            })?;
            for queue in &pool.queues {
                if let Some(owner) = owners.insert(queue.clone(), name) {
                    return Err(field.table()?.get("queue").unwrap_or(field).error(format!(
                        "the queue `{}` already belongs to the pool `{owner}`; give each pool its own `queue`",
                        text::excerpt(queue)
                    )));
                }
            }
            pools.push(pool);
        }
        if pools.is_empty() {
            return Err(no_pools());
        }
        Ok(Self {
            warnings: state::warning(&state).into_iter().collect(),
            listen,
            advertise,
            peer_url,
            state,
            state_wait,
            server,
            tracing,
            pools,
        })
    }
}

pub fn read_text(path: &Path) -> Result<String> {
    let file = path.display().to_string();
    let fault = |line, message| ConfigError {
        file: file.clone(),
        line,
        key: None,
        message,
    };
    let bytes = text::read_bounded(path, MAX_FILE_BYTES).map_err(|error| {
            fault(None, format!("cannot be read: {error}; name another with --config, or write one with `muster init`"))
        })?;
    match text::decode(&bytes) {
        (_, Some(line)) => Err(fault(
            Some(line),
            "is not UTF-8 or UTF-16; save the file as UTF-8".into(),
        )),
        (text, None) => Ok(text),
    }
}
