//! What pools share.

use std::fmt;
use std::sync::Arc;

use aws_sdk_lambda::Client;
use muster_aws::{Access, Connector};
use muster_net::{Renewed, Shared};
use muster_provider::ProviderError;

use crate::lookups::Lookups;
use crate::{Config, Lambda};

/// The connections, credentials, cached look-ups and look-up budget that Lambda pools share.
///
/// Clones share all of it.
#[derive(Clone, Default)]
pub struct Clients(Arc<Parts>);

#[derive(Default)]
struct Parts {
    connector: Connector,
    clients: Shared<Access, Renewed<Client>>,
    lookups: Lookups,
}

impl Clients {
    /// The launcher for one pool. Nothing is read or called until it is first used, and
    /// credentials that were in use before are then read again.
    pub fn launcher(&self, config: Config) -> Lambda {
        Lambda::new(self.clone(), config)
    }

    /// Clients that sign with a dummy secret, and take no region, credentials or proxy from outside.
    #[doc(hidden)]
    pub fn for_tests(access_key: &str) -> Self {
        Self(Arc::new(Parts {
            connector: Connector::for_tests(access_key),
            ..Parts::default()
        }))
    }

    pub(crate) fn lookups(&self) -> &Lookups {
        &self.0.lookups
    }

    /// Where the pools with this `access` keep their client.
    pub(crate) fn slot(&self, access: &Access) -> Arc<Renewed<Client>> {
        self.0.clients.get(access.clone())
    }

    pub(crate) async fn build(&self, access: &Access) -> Result<Client, ProviderError> {
        let settings = self.0.connector.settings(access, "function").await?;
        let mut config = aws_sdk_lambda::config::Builder::from(&settings);
        if let Some(endpoint) = &access.endpoint {
            // The SDK refuses an endpoint beside these two, which the environment may set.
            config = config
                .endpoint_url(endpoint)
                .use_fips(false)
                .use_dual_stack(false);
        }
        Ok(Client::from_conf(config.build()))
    }
}

impl fmt::Debug for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clients").finish_non_exhaustive()
    }
}
