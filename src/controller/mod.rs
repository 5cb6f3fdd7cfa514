//! Runs the pools: one task each, so that no pool ever waits for another.

mod calls;
mod clock;
mod handle;
mod health;
mod meter;
mod poller;
mod task;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use muster_provider_fake::Fake;
use tokio::task::JoinSet;

use self::clock::Clock;
pub use self::handle::{PoolHandle, Status};
pub use self::meter::Sample;
use self::task::PoolTask;
use crate::config::PoolConfig;
use crate::providers::{Clients, Provider};

/// A dry run has no real workers to tell it when they leave, so each is imagined to stay this long.
const DRY_RUN_LIFETIME: Duration = Duration::from_secs(30);

/// A pool's config, with its provider made.
pub struct Pool {
    pub config: PoolConfig,
    pub provider: Provider,
    pub fake: Option<Arc<Fake>>,
}

impl Pool {
    pub fn new(config: PoolConfig, clients: &Clients) -> Self {
        let (mut provider, fake) = clients.provider(&config.name, &config.provider);
        if config.dry_run {
            let mut imagined = muster_provider_fake::Config::default();
            imagined.startup = config.settings.startup;
            imagined.lifetime = DRY_RUN_LIFETIME.max(config.settings.task_time * 2);
            provider = Provider::either(provider.model(), Arc::new(Fake::new(imagined)));
        }
        Self {
            config,
            provider,
            fake,
        }
    }
}

/// The running pools, by name and by queue.
#[derive(Default)]
pub struct Pools {
    by_name: BTreeMap<String, Arc<PoolHandle>>,
    by_queue: HashMap<String, Arc<PoolHandle>>,
}

impl Pools {
    pub fn iter(&self) -> impl Iterator<Item = &Arc<PoolHandle>> {
        self.by_name.values()
    }

    pub fn named(&self, name: &str) -> Option<&Arc<PoolHandle>> {
        self.by_name.get(name)
    }

    pub fn serving(&self, queue: &str) -> Option<&Arc<PoolHandle>> {
        self.by_queue.get(queue)
    }

    pub fn queues(&self) -> impl Iterator<Item = &str> {
        self.by_queue.keys().map(String::as_str)
    }
}

pub struct Controller {
    pools: Arc<Pools>,
    providers: Vec<Provider>,
    tasks: JoinSet<()>,
}

impl Controller {
    pub fn start(all: Vec<Pool>) -> Self {
        let clock = Clock::start();
        let mut pools = Pools::default();
        let mut providers = Vec::new();
        let mut tasks = JoinSet::new();
        for pool in all {
            let handle = Arc::new(PoolHandle::new(&pool, clock));
            pools.by_name.insert(handle.name.clone(), handle.clone());
            pools.by_queue.extend(
                pool.config
                    .queues
                    .iter()
                    .map(|queue| (queue.clone(), handle.clone())),
            );
            providers.push(pool.provider.clone());
            tasks.spawn(PoolTask::new(pool, handle, clock).run());
        }
        Self {
            pools: Arc::new(pools),
            providers,
            tasks,
        }
    }

    pub fn pools(&self) -> Arc<Pools> {
        self.pools.clone()
    }

    /// A pool's task ends only by a panic. Running on without it would starve its queue unseen.
    pub async fn failure(&mut self) -> anyhow::Error {
        match self.tasks.join_next().await {
            Some(Err(error)) => {
                anyhow::Error::new(error).context("a pool stopped; this is a bug in Muster")
            }
            _ => std::future::pending().await,
        }
    }

    /// Stops deciding, then ends the workers that must not outlive Muster.
    pub async fn shutdown(mut self) {
        self.tasks.shutdown().await;
        futures::future::join_all(self.providers.iter().map(Provider::shutdown)).await;
    }
}
