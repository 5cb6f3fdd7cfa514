//! A pool's config, with its provider made.

use std::sync::Arc;
use std::time::Duration;

use muster_provider_fake::Fake;
use muster_provider_process::Process;

use crate::config::{PoolConfig, ProviderConfig};
use crate::providers::{Clients, Local, Provider};

/// A dry run has no real workers to tell it when they leave, so each is imagined to stay this long.
const DRY_RUN_LIFETIME: Duration = Duration::from_secs(30);

pub struct Pool {
    pub config: PoolConfig,
    pub provider: Provider,
    pub local: Option<Local>,
    /// The fake that the config names. A dry run calls another.
    pub fake: Option<Arc<Fake>>,
}

/// The provider that is really called.
fn called(config: &PoolConfig) -> ProviderConfig {
    if !config.dry_run {
        let mut provider = config.provider.clone();
        if let ProviderConfig::Process(_, process) = &mut provider {
            process.max = Some(config.settings.max);
        }
        return provider;
    }
    let mut imagined = muster_provider_fake::Config::default();
    imagined.startup = config.settings.startup;
    imagined.lifetime = DRY_RUN_LIFETIME.max(config.settings.task_time * 2);
    ProviderConfig::Fake(config.provider.model(), imagined)
}

/// Names what a pool's workers run on. While this stays the same, so do the workers: those of a
/// function's old version still count towards `max`. It is stored, so its words never change.
pub fn platform(config: &PoolConfig) -> String {
    let kind = match &config.provider {
        _ if config.dry_run => "dry-run",
        #[cfg(feature = "lambda")]
        ProviderConfig::Lambda(_) => "lambda",
        #[cfg(feature = "cloud-run")]
        ProviderConfig::CloudRun(config) => &config.resource.to_string(),
        ProviderConfig::Process(..) => "process",
        ProviderConfig::Fake(..) => "fake",
    };
    match config.provider.model() {
        crate::policy::Model::Invoke => format!("invoke {kind}"),
        crate::policy::Model::Fleet => format!("fleet {kind}"),
    }
}

impl Pool {
    pub fn new(config: PoolConfig, clients: &Clients) -> Self {
        let (provider, local) = clients.provider(&config.name, &called(&config));
        Self::of(config, provider, local)
    }

    pub fn of(config: PoolConfig, provider: Provider, local: Option<Local>) -> Self {
        let fake = match (&config.provider, &local) {
            (ProviderConfig::Fake(_, named), _) if config.dry_run => {
                Some(Arc::new(Fake::new(named.clone())))
            }
            (ProviderConfig::Fake(..), Some(Local::Fake(fake))) => Some(fake.clone()),
            _ => None,
        };
        Self {
            config,
            provider,
            local,
            fake,
        }
    }

    /// This pool with another config for the same [`platform`]. A local provider keeps its workers.
    pub fn changed(&self, config: PoolConfig, clients: &Clients) -> Self {
        match (&self.local, clients.complete(&called(&config))) {
            (Some(Local::Process(process)), ProviderConfig::Process(_, new)) => {
                process.reconfigure(new)
            }
            (Some(Local::Fake(fake)), ProviderConfig::Fake(_, new)) => fake.reconfigure(new),
            _ => return Self::new(config, clients),
        }
        Self::of(config, self.provider.clone(), self.local.clone())
    }

    pub fn process(&self) -> Option<&Process> {
        match &self.local {
            Some(Local::Process(process)) => Some(process),
            _ => None,
        }
    }

    /// A fake fleet lives in this process, so it is saved with the pool to stand in for a cloud's.
    pub fn fake_fleet(&self) -> Option<&Fake> {
        match (&self.local, &self.provider) {
            (Some(Local::Fake(fake)), Provider::Fleet(_)) => Some(fake),
            _ => None,
        }
    }
}
