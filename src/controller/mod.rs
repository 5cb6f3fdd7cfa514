//! Runs the pools: one task each, so that no pool ever waits for another.

mod calls;
mod clock;
mod handle;
mod health;
mod history;
mod meter;
mod poller;
mod pool;
mod prompts;
mod record;
mod registry;
mod saver;
mod sharing;
mod task;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::TaskTracker;

use self::clock::Clock;
pub use self::handle::{PoolHandle, Status};
pub use self::meter::{Sample, Totals};
pub use self::pool::Pool;
use self::pool::platform;
pub use self::record::{Call, Explained, Record};
pub use self::registry::{Pools, RefusedReload, Registry};
use self::saver::{Saver, Snapshot};
use self::task::{Order, PoolTask};
use crate::config::PoolConfig;
use crate::providers::{Clients, Survivors};
use crate::store::{Arrivals, Claim, Cluster, Database, Location};
pub use crate::store::{Deposit, MAX_IDS, REMEMBER_IDS_FOR, StoreError, digest};

/// How long pools get to save themselves as they stop.
const LAST_SAVES: Duration = Duration::from_secs(5);
/// Local workers get this long to end before their pools are handed over, so that few overlap.
const HEAD_START: Duration = Duration::from_millis(200);
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// A pool of the config, whether or not it runs here.
struct Entry {
    pool: Arc<Pool>,
    handle: Arc<PoolHandle>,
    running: Option<Running>,
}

struct Running {
    /// It holds at most one order for each reload.
    orders: mpsc::UnboundedSender<Order>,
    task: AbortHandle,
    token: u64,
    claim: Option<Arc<Claim>>,
}

pub struct Controller {
    registry: Arc<Registry>,
    clock: Clock,
    entries: BTreeMap<String, Entry>,
    tasks: JoinSet<()>,
    /// Waits for the local workers of removed pools to end.
    leaving: TaskTracker,
    cluster: Option<Cluster>,
    /// When to call [`settle`](Self::settle) again, even if nothing happens.
    again_at: Option<Instant>,
    balance: sharing::Balance,
}

/// The state, opened and not yet in use.
pub struct State {
    pools: Arc<ArcSwap<Pools>>,
    database: Option<Arc<Database>>,
    arrivals: Arrivals,
}

impl State {
    pub async fn open(location: &Location) -> Result<Self, StoreError> {
        let pools = Arc::<ArcSwap<Pools>>::default();
        let current = pools.clone();
        let arrivals: Arrivals = Arc::new(move |pool, totals| {
            if let Some(pool) = current.load().named(pool) {
                pool.receive(totals);
            }
        });
        let database = Database::open(location, arrivals.clone()).await?;
        Ok(Self {
            pools,
            database: database.map(Arc::new),
            arrivals,
        })
    }

    pub fn id(&self) -> String {
        let id = self.database.as_ref().map(|database| database.id.clone());
        id.unwrap_or_default()
    }
}

impl Controller {
    /// Runs `pools` with their state in memory.
    pub fn start(pools: Vec<Pool>) -> Self {
        let mut controller = Self::new(Registry::default(), None, pools);
        controller.launch_unstored();
        controller
    }

    /// Runs those of `pools` that fall to this process, from where they left off. Other replicas
    /// reach this one at `url`.
    pub async fn resume(state: State, pools: Vec<Pool>, url: String) -> Result<Self, StoreError> {
        let mut cluster = None;
        if let Some(database) = state
            .database
            .as_ref()
            .filter(|database| database.is_shared())
        {
            let me = sharing::describe(url, pools.iter().map(|pool| &pool.config.name));
            cluster = Some(Cluster::join(database, me, state.arrivals).await?);
        }
        let registry = Registry {
            pools: state.pools,
            database: state.database,
            view: cluster.as_ref().map(|cluster| cluster.view.clone()),
            refused_reload: Default::default(),
        };
        let mut controller = Self::new(registry, cluster, pools);
        controller.try_to_settle().await?;
        Ok(controller)
    }

    fn new(registry: Registry, cluster: Option<Cluster>, pools: Vec<Pool>) -> Self {
        let mut controller = Self {
            registry: Arc::new(registry),
            clock: Clock::start(),
            entries: BTreeMap::new(),
            tasks: JoinSet::new(),
            leaving: TaskTracker::new(),
            cluster,
            again_at: None,
            balance: sharing::Balance::default(),
        };
        pools.into_iter().for_each(|pool| controller.add(pool));
        controller.publish();
        controller
    }

    pub fn pools(&self) -> Arc<Registry> {
        self.registry.clone()
    }

    fn add(&mut self, pool: Pool) {
        let handle = PoolHandle::new(&pool, self.clock, self.registry.database.clone());
        let entry = Entry {
            handle: Arc::new(handle),
            pool: Arc::new(pool),
            running: None,
        };
        self.entries.insert(entry.handle.name.clone(), entry);
    }

    fn publish(&self) {
        let mut pools = Pools::default();
        for entry in self.entries.values() {
            pools.insert(&entry.handle, &entry.pool.config.queues);
        }
        self.registry.pools.store(Arc::new(pools));
    }

    /// Waits until there is reason to [`settle`](Self::settle). Fails if a pool has panicked, as
    /// running on without it would starve its queue unseen. Dropping this loses nothing.
    pub async fn unsettled(&mut self) -> anyhow::Result<()> {
        let changed = async { self.cluster.as_mut()?.view.changed().await.ok() };
        tokio::select! {
            Some(ended) = self.tasks.join_next() => {
                let ended = std::iter::once(ended).chain(std::iter::from_fn(|| self.tasks.try_join_next()));
                if let Some(error) = ended.filter_map(Result::err).find(|error| error.is_panic()) {
                    return Err(anyhow::Error::new(error).context("a pool stopped; this is a bug in Muster"));
                }
            }
            Some(()) = changed => {}
            () = sleep_until(self.again_at.unwrap_or_else(Instant::now)), if self.again_at.is_some() => {}
            else => std::future::pending().await,
        }
        Ok(())
    }

    /// Starts the pools that should run here, and stops those that should not.
    pub async fn settle(&mut self) {
        if let Err(error) = self.try_to_settle().await {
            tracing::warn!("cannot start or hand over pools, and will try again: {error}");
            self.again_at = Some(Instant::now() + RETRY_AFTER);
        }
    }

    async fn try_to_settle(&mut self) -> Result<(), StoreError> {
        self.again_at = None;
        match self.registry.database.clone() {
            Some(database) if database.is_shared() => return self.share(&database).await,
            Some(database) => self.launch_stored(&database, &self.idle(), None).await?,
            None => self.launch_unstored(),
        }
        Ok(())
    }

    fn idle(&self) -> Vec<String> {
        let idle = self
            .entries
            .iter()
            .filter(|(_, entry)| entry.running.is_none());
        idle.map(|(name, _)| name.clone()).collect()
    }

    fn launch_unstored(&mut self) {
        for entry in self
            .entries
            .values_mut()
            .filter(|entry| entry.running.is_none())
        {
            let task = PoolTask::new(
                entry.pool.clone(),
                entry.handle.clone(),
                self.clock,
                None,
                None,
            );
            entry.running = Some(Running::spawn(&mut self.tasks, task, 0, None));
        }
    }

    async fn launch_stored(
        &mut self,
        database: &Arc<Database>,
        names: &[String],
        claim: Option<&Arc<Claim>>,
    ) -> Result<(), StoreError> {
        if names.is_empty() {
            return Ok(());
        }
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        names
            .iter()
            .filter_map(|&name| self.entries.get(name))
            .for_each(|entry| entry.handle.forget_received());
        let all_stored = database.load(&names).await?;
        // Another replica's config may have a pool that this one lacks.
        let entries = &self.entries;
        let is_known = |pool: &str| claim.is_some() || entries.contains_key(pool);
        let mut survivors = Survivors::find(database.id.clone(), is_known).await;
        for (name, stored) in all_stored {
            let read = stored.and_then(|stored| Ok((Snapshot::read(&name, &stored)?, stored)));
            if let Some(entry) = self.entries.get(&name) {
                entry.handle.note_damage(read.as_ref().err());
            }
            // Starting it from nothing could launch twice or cut work, so it waits for its rows to be fixed.
            let Ok((snapshot, stored)) = read else {
                self.again_at = Some(Instant::now() + RETRY_AFTER);
                continue;
            };
            let is_mine = stored.owner.as_ref() == claim.map(|claim| &claim.replica);
            let Some(entry) = self.entries.get_mut(&name).filter(|_| is_mine) else {
                continue;
            };
            let stays = snapshot
                .as_ref()
                .is_none_or(|old| old.platform == platform(&entry.pool.config));
            survivors.return_to(&name, stays.then_some(&entry.pool.local));
            entry.handle.history.resume(stored.last_decision);
            entry.handle.receive(stored.received);
            let saver = Saver::new(database.clone(), claim.cloned(), &stored);
            let (pool, handle) = (entry.pool.clone(), entry.handle.clone());
            let task = PoolTask::new(pool, handle, self.clock, Some(saver), snapshot);
            entry.running = Some(Running::spawn(
                &mut self.tasks,
                task,
                stored.token,
                claim.cloned(),
            ));
        }
        Ok(())
    }

    /// Stops these pools' tasks, each after a last save. Their workers run on.
    async fn stop(&mut self, names: &[String]) {
        let (mut stopping, mut tasks) = (Vec::new(), Vec::new());
        for name in names {
            if let Some(running) = self
                .entries
                .get_mut(name)
                .and_then(|entry| entry.running.take())
            {
                let (stopped, done) = oneshot::channel();
                let _ = running.orders.send(Order::Stop(stopped));
                stopping.push(done);
                tasks.push(running);
            }
        }
        let _ = timeout(LAST_SAVES, futures::future::join_all(stopping)).await;
        for running in tasks {
            running.end().await;
        }
    }

    fn end_local_workers(&self, pool: &Pool) {
        let provider = pool.provider.clone();
        self.leaving.spawn(async move { provider.shutdown().await });
    }

    /// Takes on another config. Pools that stay keep all that they know, their workers and their calls.
    pub async fn reload(&mut self, configs: Vec<PoolConfig>, clients: &Clients, url: String) {
        let configs: BTreeMap<_, _> = configs
            .into_iter()
            .map(|config| (config.name.clone(), config))
            .collect();
        let removed = self
            .entries
            .keys()
            .filter(|name| !configs.contains_key(*name));
        let removed: Vec<_> = removed.cloned().collect();
        self.stop(&removed).await;
        for name in removed {
            if let Some(entry) = self.entries.remove(&name) {
                self.end_local_workers(&entry.pool);
            }
        }
        for (name, config) in configs {
            let Some(mut entry) = self.entries.remove(&name) else {
                self.add(Pool::new(config, clients));
                continue;
            };
            entry.pool = Arc::new(if platform(&config) == platform(&entry.pool.config) {
                entry.pool.changed(config, clients)
            } else {
                self.end_local_workers(&entry.pool);
                Pool::new(config, clients)
            });
            entry.handle = Arc::new(entry.handle.changed(&entry.pool));
            if let Some(running) = &entry.running {
                let order = Order::Reconfigure(entry.pool.clone(), entry.handle.clone());
                let _ = running.orders.send(order);
            }
            self.entries.insert(name, entry);
        }
        if let Some(cluster) = &self.cluster {
            cluster.describe(sharing::describe(url, self.entries.keys()));
        }
        self.settle().await;
        self.publish();
        self.registry.refused_reload.store(None);
    }

    /// Logs why a new config was not taken on, and has the API show that until a reload succeeds.
    pub fn refuse_reload(&self, why: impl std::fmt::Display) {
        let refused = RefusedReload {
            at: jiff::Timestamp::now(),
            error: why.to_string(),
            replica: self.cluster.as_ref().map(|cluster| cluster.me().url),
        };
        self.registry.refused_reload.store(Some(refused.into()));
        tracing::error!("the config was not reloaded, and the old one runs on: {why}");
    }

    /// Gives a function that ends all local workers at once, whatever tasks they hold.
    pub fn killer(&self) -> impl Fn() + use<> {
        let pools: Vec<_> = self
            .entries
            .values()
            .map(|entry| entry.pool.clone())
            .collect();
        move || pools.iter().for_each(|pool| pool.local.kill())
    }

    /// Stops deciding, hands the pools over, and ends the workers that must not outlive Muster.
    pub async fn shutdown(&mut self) {
        let names: Vec<_> = self.entries.keys().cloned().collect();
        self.stop(&names).await;
        self.entries
            .values()
            .for_each(|entry| self.end_local_workers(&entry.pool));
        self.leaving.close();
        if let Some(cluster) = &mut self.cluster {
            let _ = timeout(HEAD_START, self.leaving.wait()).await;
            if let Err(error) = cluster.leave().await {
                tracing::warn!(
                    "cannot hand the pools over, so they wait for this replica's claim to end: {error}"
                );
            }
        }
        self.leaving.wait().await;
    }

    /// Comes last, once no request can store an event.
    pub async fn close(self) {
        if let Some(database) = &self.registry.database {
            let _ = timeout(LAST_SAVES, database.close()).await;
        }
    }
}

impl Running {
    fn spawn(
        tasks: &mut JoinSet<()>,
        task: PoolTask,
        token: u64,
        claim: Option<Arc<Claim>>,
    ) -> Self {
        let (orders, heard) = mpsc::unbounded_channel();
        Self {
            orders,
            task: tasks.spawn(Box::new(task).run(heard)),
            token,
            claim,
        }
    }

    /// Ends the task wherever it is, and waits until it can do nothing more.
    async fn end(self) {
        self.task.abort();
        while !self.task.is_finished() {
            tokio::task::yield_now().await;
        }
    }
}
