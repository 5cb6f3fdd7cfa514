//! What pools share.

use std::fmt;
use std::sync::Arc;

use muster_net::Shared;
use muster_provider_cloud_run::shared::Connections;

use crate::api::{Api, JobSdk};
use crate::following::Stops;
use crate::poll::Job;
use crate::{CloudRunJob, Config, Credentials, JobName};

/// What pools share: SDK clients, and one poll for each job. Clones share them too.
#[derive(Clone, Default)]
pub struct Clients(Arc<Parts>);

type JobKey = (JobName, Option<String>, Credentials);

#[derive(Default)]
struct Parts {
    connections: Connections<JobSdk>,
    jobs: Shared<JobKey, Job>,
    stops: Arc<Stops>,
}

impl Clients {
    /// The launcher for `pool`. It draws on the request budgets of `fleets`, as Cloud Run has one quota
    /// for both. This does no I/O: credentials are loaded and the endpoint is checked on first use.
    pub fn launcher(
        &self,
        pool: &str,
        config: Config,
        fleets: &muster_provider_cloud_run::Clients,
    ) -> CloudRunJob {
        let Config {
            resource,
            endpoint,
            credentials,
            ..
        } = config.clone();
        let api = Api {
            name: resource.as_ref().clone(),
            connection: (self.0.connections).get(endpoint.clone(), credentials.clone()),
            budgets: fleets.budgets(resource.as_ref()),
        };
        let job = (self.0.jobs).get_or((resource, endpoint, credentials), || Job::new(api).into());
        CloudRunJob::new(pool, config, job, self.0.stops.clone())
    }
}

impl fmt::Debug for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clients").finish_non_exhaustive()
    }
}
