//! A pool's config, with its provider made.

use std::sync::Arc;

use crate::config::PoolConfig;
use crate::policy::Model;
use crate::providers::{self, Clients, Local, Provider, ProviderConfig};

pub struct Pool {
    pub config: PoolConfig,
    pub provider: Provider,
    pub local: Local,
}

/// The provider that is really called.
fn called(config: &PoolConfig) -> Arc<dyn ProviderConfig> {
    match config.dry_run {
        true => providers::for_dry_run(config.provider.model(), &config.settings),
        false => config.provider.clone(),
    }
}

/// Names the model, and [what the workers run on](ProviderConfig::platform). It is stored.
pub fn platform(config: &PoolConfig) -> String {
    let model = config.provider.model().name();
    match config.dry_run {
        true => format!("{model} dry-run"),
        false => format!("{model} {}", config.provider.platform()),
    }
}

impl Pool {
    pub fn new(config: PoolConfig, clients: &Clients) -> Self {
        let (provider, local) = called(&config).provider(&config.target(clients));
        Self {
            config,
            provider,
            local,
        }
    }

    /// This pool with another config for the same [`platform`]. A local provider keeps its workers.
    pub fn changed(&self, config: PoolConfig, clients: &Clients) -> Self {
        match called(&config).reconfigure(&self.local, &config.target(clients)) {
            true => Self {
                config,
                provider: self.provider.clone(),
                local: self.local.clone(),
            },
            false => Self::new(config, clients),
        }
    }

    /// A fleet's workers are saved with the pool if they live only in this process.
    pub fn in_memory(&self) -> Option<&Local> {
        (self.provider.model() == Model::Fleet).then_some(&self.local)
    }
}
