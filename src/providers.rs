//! Turns a provider's config into the provider.

use std::sync::Arc;

use muster_provider::{Fleet, Launcher, Probe, ProviderError};
use muster_provider_fake::Fake;
use muster_provider_process::Process;

use crate::config::ProviderConfig;
use crate::policy::Model;

/// What pools share: connections, credentials and request budgets.
#[derive(Default)]
pub struct Clients {
    /// The URL at which workers reach this Muster.
    pub report_to: Option<String>,
    /// The id of the state, by which local workers are found again after a crash.
    pub mark: String,
    #[cfg(feature = "lambda")]
    lambda: muster_provider_lambda::Clients,
    #[cfg(feature = "cloud-run")]
    cloud_run: muster_provider_cloud_run::Clients,
}

#[derive(Clone)]
pub enum Provider {
    Launcher(Arc<dyn Launcher>),
    Fleet(Arc<dyn Fleet>),
}

/// A provider whose workers live on this machine, or only in this process.
#[derive(Clone)]
pub enum Local {
    Process(Arc<Process>),
    Fake(Arc<Fake>),
}

impl Clients {
    /// Also returns the provider as what it is, if it is local. Nothing is called yet.
    pub fn provider(&self, pool: &str, config: &ProviderConfig) -> (Provider, Option<Local>) {
        match self.complete(config) {
            #[cfg(feature = "lambda")]
            ProviderConfig::Lambda(config) => (
                Provider::Launcher(Arc::new(self.lambda.launcher(config))),
                None,
            ),
            #[cfg(feature = "cloud-run")]
            ProviderConfig::CloudRun(config) => (
                Provider::Fleet(Arc::new(self.cloud_run.fleet(config))),
                None,
            ),
            ProviderConfig::Process(model, config) => {
                let process = Arc::new(Process::new(pool, config));
                (
                    Provider::either(model, process.clone()),
                    Some(Local::Process(process)),
                )
            }
            ProviderConfig::Fake(model, config) => {
                let fake = Arc::new(Fake::new(config));
                (
                    Provider::either(model, fake.clone()),
                    Some(Local::Fake(fake)),
                )
            }
        }
    }

    /// Adds what workers are told of this Muster.
    pub fn complete(&self, config: &ProviderConfig) -> ProviderConfig {
        let mut config = config.clone();
        match &mut config {
            #[cfg(feature = "lambda")]
            ProviderConfig::Lambda(config) => config.report_to.clone_from(&self.report_to),
            ProviderConfig::Process(_, config) => {
                config.report_to.clone_from(&self.report_to);
                config.mark.clone_from(&self.mark);
            }
            _ => {}
        }
        config
    }
}

impl Provider {
    pub fn either<P: Launcher + Fleet + 'static>(model: Model, provider: Arc<P>) -> Self {
        match model {
            Model::Invoke => Self::Launcher(provider),
            Model::Fleet => Self::Fleet(provider),
        }
    }

    pub fn model(&self) -> Model {
        match self {
            Self::Launcher(_) => Model::Invoke,
            Self::Fleet(_) => Model::Fleet,
        }
    }

    pub async fn probe(&self) -> Result<Probe, ProviderError> {
        match self {
            Self::Launcher(launcher) => launcher.probe().await,
            Self::Fleet(fleet) => fleet.probe().await,
        }
    }

    pub async fn shutdown(&self) {
        match self {
            Self::Launcher(launcher) => launcher.shutdown().await,
            Self::Fleet(fleet) => fleet.shutdown().await,
        }
    }
}
