//! What the API sees of the controller.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::PoolHandle;
use crate::store::{Database, View};

#[derive(Default)]
pub struct Registry {
    pub(super) pools: Arc<ArcSwap<Pools>>,
    pub database: Option<Arc<Database>>,
    /// Who owns what, where there can be other replicas.
    pub view: Option<watch::Receiver<Arc<View>>>,
}

impl Registry {
    /// The pools of the config in force, whichever replica runs them.
    pub fn current(&self) -> Arc<Pools> {
        self.pools.load_full()
    }

    pub fn view(&self) -> Option<Arc<View>> {
        self.view.as_ref().map(|view| view.borrow().clone())
    }
}

/// Pools by name and by queue.
#[derive(Default)]
pub struct Pools {
    by_name: BTreeMap<String, Arc<PoolHandle>>,
    by_queue: HashMap<String, Arc<PoolHandle>>,
}

impl Pools {
    pub(super) fn insert(&mut self, handle: &Arc<PoolHandle>, queues: &[String]) {
        self.by_name.insert(handle.name.clone(), handle.clone());
        let queues = queues.iter().map(|queue| (queue.clone(), handle.clone()));
        self.by_queue.extend(queues);
    }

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
