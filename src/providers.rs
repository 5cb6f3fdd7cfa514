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
    report_to: Option<String>,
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

impl Clients {
    pub fn reporting_to(url: String) -> Self {
        Self {
            report_to: Some(url),
            ..Self::default()
        }
    }
    /// Also returns the fake, if that is what the provider is. Nothing is called yet.
    pub fn provider(&self, pool: &str, config: &ProviderConfig) -> (Provider, Option<Arc<Fake>>) {
        let provider = match config.clone() {
            #[cfg(feature = "lambda")]
            ProviderConfig::Lambda(mut config) => {
                config.report_to.clone_from(&self.report_to);
                Provider::Launcher(Arc::new(self.lambda.launcher(config)))
            }
            #[cfg(feature = "cloud-run")]
            ProviderConfig::CloudRun(config) => {
                Provider::Fleet(Arc::new(self.cloud_run.fleet(config)))
            }
            ProviderConfig::Process(model, mut config) => {
                config.report_to.clone_from(&self.report_to);
                Provider::either(model, Arc::new(Process::new(pool, config)))
            }
            ProviderConfig::Fake(model, config) => {
                let fake = Arc::new(Fake::new(config));
                return (Provider::either(model, fake.clone()), Some(fake));
            }
        };
        (provider, None)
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
