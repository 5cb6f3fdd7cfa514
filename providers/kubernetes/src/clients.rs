//! What the pools of one process share.

use std::sync::Arc;

use muster_net::Shared;

use crate::api::Api;
use crate::cluster::{Access, Cluster};
use crate::jobs::Stops;
use crate::{Config, Jobs, Workload};

/// Makes providers, and keeps one connection and one request rate for each cluster.
#[derive(Default)]
pub struct Clients {
    clusters: Shared<Access, Cluster>,
    stops: Arc<Stops>,
}

impl Clients {
    /// The fleet of a resource that [is one](crate::Resource::is_fleet). Nothing is called yet.
    pub fn fleet(&self, config: Config) -> Workload {
        Workload::new(self.api(&config), config)
    }

    /// The launcher of `pool`, whose resource is a template. Nothing is called yet.
    pub fn launcher(&self, pool: &str, config: Config) -> Jobs {
        Jobs::new(self.api(&config), pool, config, self.stops.clone())
    }

    fn api(&self, config: &Config) -> Api {
        let access = Access {
            kubeconfig: config.kubeconfig.clone(),
            context: config.context.clone(),
        };
        let cluster = (self.clusters).get_or(access.clone(), || Cluster::new(access).into());
        // A reload makes its providers anew, and is the time to read credentials again.
        cluster.sign_in_again();
        Api::new(cluster, config.namespace.clone())
    }
}
