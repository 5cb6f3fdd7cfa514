//! One worker's processes, from their start until none of them is left.

use std::io;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use muster_process_tree::{Stat, Tree};
use muster_provider::Exit;
use nix::sys::signal::Signal;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::stop_mark::StopMark;
use crate::{Config, Survivor, lock};

/// Only the leader's end can be waited for. The other processes are looked for this often at first.
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// The end of a leader that is not a child, or of a worker that is slow to stop, is looked for this often.
const WATCH_EVERY: Duration = Duration::from_millis(100);

/// What a worker's supervisor can be told.
#[derive(Debug, Clone)]
pub struct Orders {
    /// Stop it, and let it finish its tasks.
    pub stop: CancellationToken,
    /// It is not expected to finish anything, so it gets only the short grace.
    pub hopeless: CancellationToken,
    /// Leave it running, unwatched.
    pub disowned: CancellationToken,
    /// The provider is shutting down.
    pub closing: CancellationToken,
    /// It gets no grace at all.
    pub kill: CancellationToken,
}

enum Leader {
    Own(tokio::process::Child),
    Adopted(Survivor),
}

impl Leader {
    /// Only a parent learns how a process ended, so an adopted one is taken to have ended well.
    async fn wait(&mut self) -> io::Result<ExitStatus> {
        match self {
            Self::Own(child) => child.wait().await,
            Self::Adopted(survivor) => {
                while survivor.leader_runs() {
                    sleep(WATCH_EVERY).await;
                }
                Ok(ExitStatus::default())
            }
        }
    }
}

struct SharedTree(Arc<Mutex<Tree>>);

impl SharedTree {
    fn new(tree: Tree) -> Self {
        Self(Arc::new(Mutex::new(tree)))
    }

    /// Looking through a machine's processes takes milliseconds, for which no request should wait.
    async fn ask<T: Default + Send + 'static>(&self, question: fn(&mut Tree) -> T) -> T {
        let tree = self.0.clone();
        let answer = tokio::task::spawn_blocking(move || question(&mut lock(&tree)));
        answer.await.unwrap_or_default()
    }
}

pub struct Child {
    leader: Leader,
    /// `None` once nothing is left of it, or it has been disowned.
    tree: Option<SharedTree>,
    mark: Option<StopMark>,
}

impl Child {
    pub fn own(leader: tokio::process::Child, program: &Path) -> Self {
        let id = leader.id().map(u32::cast_signed);
        Self {
            leader: Leader::Own(leader),
            tree: id.map(|id| SharedTree::new(Tree::of_group(id, program))),
            mark: id.and_then(Stat::of).as_ref().map(StopMark::of),
        }
    }

    pub fn adopted(survivor: Survivor) -> Self {
        Self {
            tree: survivor.tree().map(SharedTree::new),
            mark: Some(StopMark::of(&survivor.leader)),
            leader: Leader::Adopted(survivor),
        }
    }

    /// Waits until the worker ends, is told to, or runs out of time, and then until nothing is left
    /// of it. Also returns whether it was told to end.
    pub async fn supervise(
        mut self,
        orders: &Orders,
        lifetime: Option<Duration>,
        config: &Config,
    ) -> (Exit, bool) {
        let ended = tokio::select! {
            biased;
            () = orders.disowned.cancelled() => {
                self.tree = None;
                return (Exit::Detached, true);
            }
            status = self.leader.wait() => Some(status),
            () = orders.stop.cancelled() => None,
            () = sleep(lifetime.unwrap_or_default()), if lifetime.is_some() => None,
        };
        // What a worker leaves behind has no task to finish, and a time limit is meant to hold.
        if ended.is_some() || !orders.stop.is_cancelled() {
            orders.hopeless.cancel();
        }
        orders.stop.cancel();
        self.clear_away(orders, config).await;
        let crash = match ended {
            None => return (Exit::Finished, true),
            Some(Ok(status)) if status.success() => return (Exit::Finished, false),
            Some(Ok(status)) => format!("the worker ended with {status}"),
            Some(Err(error)) => format!("lost track of the worker: {error}"),
        };
        (Exit::Crashed(crash), false)
    }

    /// Sends SIGTERM, and SIGKILL once the grace is over.
    async fn clear_away(&mut self, orders: &Orders, config: &Config) {
        let Some(tree) = &self.tree else {
            return;
        };
        let earlier = self.mark.as_ref().and_then(StopMark::age);
        if earlier.is_some() {
            tree.ask(Tree::resume_stop).await;
        }
        let stop_if_good = |tree: &mut Tree| {
            (!tree.is_bad_moment_for(Signal::SIGTERM)).then(|| tree.stop(Signal::SIGTERM))
        };
        let mut is_left = loop {
            match tree.ask(stop_if_good).await {
                Some(is_left) => break is_left,
                None => sleep(LOOK_EVERY).await,
            }
        };
        if is_left && earlier.is_none() {
            self.mark.iter().for_each(StopMark::set);
        }
        let (began, mut is_reaped) = (Instant::now(), false);
        while is_left {
            let waited = earlier.unwrap_or_default() + began.elapsed();
            let will_not_finish = || {
                orders.hopeless.is_cancelled()
                    || (orders.closing.is_cancelled() && lock(&tree.0).ignores(Signal::SIGTERM))
            };
            if waited >= config.time_to_finish()
                || (waited >= config.grace && will_not_finish())
                || orders.kill.is_cancelled()
            {
                let program = config.program();
                tracing::warn!(program, "killing a worker that has not ended after SIGTERM");
                while tree.ask(Tree::kill).await {
                    sleep(LOOK_EVERY).await;
                    if let Leader::Own(leader) = &mut self.leader {
                        let _ = leader.try_wait();
                    }
                }
                break;
            }
            tokio::select! {
                _ = self.leader.wait(), if !is_reaped => is_reaped = true,
                () = sleep((waited / 10).clamp(LOOK_EVERY, WATCH_EVERY)) => {}
            }
            is_left = tree.ask(|tree| tree.stop(Signal::SIGTERM)).await;
        }
        let _ = self.leader.wait().await;
        self.tree = None;
        self.mark.iter().for_each(StopMark::clear);
    }
}

/// If the runtime goes down first, the worker still goes with it.
impl Drop for Child {
    fn drop(&mut self) {
        if let Some(tree) = &self.tree {
            lock(&tree.0).kill();
        }
    }
}
