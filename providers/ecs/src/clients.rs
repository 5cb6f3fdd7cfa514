//! What pools share, and what outlives a reload.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use aws_sdk_ecs::Client;
use muster_aws::{Access, Connector};
use muster_net::{Renewed, Shared};
use muster_provider::ProviderError;

use crate::api::{Api, Connection, Paces};
use crate::fleet::Memory;
use crate::launcher::Launches;
use crate::{Cluster, EcsFleet, EcsLauncher, FleetConfig, LauncherConfig};

/// The connections, credentials and rates of calls that ECS pools share.
///
/// Clones share all of it.
#[derive(Clone, Default)]
pub struct Clients(Arc<Parts>);

type Place = (Option<String>, Option<String>);

#[derive(Default)]
struct Parts {
    connector: Connector,
    connections: Shared<Access, Renewed<Connection>>,
    /// By account and region. The account is known only from a role, so Muster's own is `None`.
    /// They outlive a connection, or making one anew would allow a fresh burst.
    paces: Mutex<HashMap<Place, Arc<Paces>>>,
    /// By access, cluster and service.
    fleets: Shared<(Access, String, String), tokio::sync::Mutex<Memory>>,
    /// By pool.
    launches: Shared<String, Launches>,
}

impl Clients {
    /// The fleet for one pool. Nothing is read or called until it is first used, and credentials that
    /// were in use before are then read again.
    pub fn fleet(&self, config: FleetConfig) -> EcsFleet {
        let cluster = &config.cluster;
        let key = (
            cluster.access(),
            cluster.name.clone(),
            config.service.clone(),
        );
        EcsFleet::new(self.api(cluster), self.0.fleets.get(key), config)
    }

    /// The launcher for `pool`, which is as lazy as [`fleet`](Self::fleet).
    pub fn launcher(&self, pool: &str, config: LauncherConfig) -> EcsLauncher {
        let launches = self.0.launches.get(pool.to_owned());
        EcsLauncher::new(self.api(&config.cluster), launches, pool, config)
    }

    /// Clients that sign with a dummy secret, and take no region, credentials or proxy from outside.
    #[doc(hidden)]
    pub fn for_tests(access_key: &str) -> Self {
        Self(Arc::new(Parts {
            connector: Connector::for_tests(access_key),
            ..Parts::default()
        }))
    }

    fn api(&self, cluster: &Cluster) -> Api {
        let connection = self.0.connections.get(cluster.access());
        // A reload makes the providers anew, and should find rotated keys.
        connection.discard();
        Api::new(self.clone(), cluster, connection)
    }

    pub(crate) async fn connect(&self, access: &Access) -> Result<Connection, ProviderError> {
        let settings = self.0.connector.settings(access, "cluster").await?;
        let mut config = aws_sdk_ecs::config::Builder::from(&settings);
        if let Some(endpoint) = &access.endpoint {
            // The SDK refuses an endpoint beside these two, which the environment may set.
            config = config
                .endpoint_url(endpoint)
                .use_fips(false)
                .use_dual_stack(false);
        }
        let account = access.role.as_ref().and_then(|arn| arn.split(':').nth(4));
        let region = settings.region().map(ToString::to_string);
        let mut paces = self.0.paces.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(Connection {
            ecs: Client::from_conf(config.build()),
            scaling: aws_sdk_applicationautoscaling::Client::new(&settings),
            paces: paces
                .entry((account.map(str::to_owned), region))
                .or_default()
                .clone(),
        })
    }
}

impl fmt::Debug for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clients").finish_non_exhaustive()
    }
}
