//! When a pool is saved, how it is restored, and what it does while it cannot be saved.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use muster_provider::ErrorClass;
use tokio::time::interval;

use super::{Order, Orders, PoolTask, Wait};
use crate::controller::Pool;
use crate::controller::calls::Calls;
use crate::controller::pool::platform;
use crate::controller::record::Outcome;
use crate::controller::saver::{Held, SHORTLY, Saver, Snapshot};
use crate::policy::{self, Action, Input, LaunchOutcome, Model, Request, Time};
use crate::providers::Local;
use crate::store::StoreError;

/// For timers and what is learned, while the pool is not idle.
pub const NOW_AND_THEN: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(500);

impl PoolTask {
    pub(super) fn save_within(&mut self, span: Duration) {
        if let Some(saver) = &mut self.saver {
            saver.save_by(self.clock.now() + span);
        }
    }

    /// This save gives way to no other write.
    pub(super) fn save_at_once(&mut self) {
        if let Some(saver) = &mut self.saver {
            saver.save_by(Time::ORIGIN);
        }
    }

    fn snapshot(&self) -> Snapshot {
        let local = self.pool.in_memory();
        Snapshot {
            platform: platform(&self.pool.config),
            policy: self.strategy.save(self.clock.now()),
            recorded: serde_json::json!(self.recorded),
            workers_in_memory: local.map(Local::in_memory).unwrap_or_default(),
            has_own_leases: false,
        }
    }

    /// A snapshot with its leases in it, to restore from at once. One that is saved leaves them out.
    fn whole_snapshot(&self) -> Snapshot {
        let mut snapshot = self.snapshot();
        snapshot.policy.leases = self.strategy.leases();
        snapshot.has_own_leases = true;
        snapshot
    }

    /// Begins a save if one is due. Returns when to look again.
    pub(super) fn save_if_due(&mut self) -> Time {
        let now = self.clock.now();
        let is_due = self.saver.as_ref().is_some_and(|saver| saver.is_due(now));
        let snapshot = is_due.then(|| self.snapshot());
        let Some(saver) = &mut self.saver else {
            return Time::NEVER;
        };
        if let Some(snapshot) = snapshot {
            saver.begin(&self.handle, &snapshot, || self.strategy.leases());
        }
        saver.deadline(now)
    }

    /// Takes up where `snapshot` left off, with a new strategy.
    pub(super) fn restore(&mut self, snapshot: Snapshot) {
        let (now, pool) = (self.clock.now(), &self.pool);
        let same_platform = snapshot.platform == platform(&pool.config);
        if let Some(saver) = &mut self.saver {
            saver.note_restore(&snapshot, same_platform);
        }
        let mut saved = snapshot.policy;
        if !same_platform {
            saved = saved.without_workers();
        }
        let (model, settings) = (pool.provider.model(), pool.config.settings.clone());
        if let (Model::Invoke, Some(workers)) = (model, pool.local.running_here()) {
            saved.found_running(workers.iter().filter_map(|id| id.parse().ok()));
        }
        self.strategy = policy::strategy(model, settings, now, fastrand::u64(..));
        self.strategy.restore(now, saved);
        self.handle.meter().note_new_strategy();
        self.unanswered.clear();
    }

    fn drop_calls(&mut self) {
        let (pool, saver) = (&self.pool, self.saver.as_ref());
        self.calls = Calls::new(
            &pool.config.name,
            pool.provider.clone(),
            pool.config.settings.health.clone(),
            saver.and_then(|saver| saver.claim.clone()),
        );
    }

    /// Makes the calls and the polls follow the pool's config, beginning now.
    fn reconnect(&mut self) {
        let config = &self.pool.config;
        let health = config.settings.health.clone();
        self.calls.reconfigure(self.pool.provider.clone(), health);
        self.poller.replace(config.sources.clone());
    }

    pub(super) async fn obey(&mut self, order: Option<Order>) -> ControlFlow<()> {
        match order {
            Some(Order::Reconfigure(pool, handle)) => {
                self.handle = handle;
                self.reconfigure(pool);
                return Continue(());
            }
            Some(Order::Stop(_stopped)) => {
                self.handle.close();
                self.withdraw(Vec::new());
                if self.saver.as_ref().is_some_and(|saver| !saver.is_saved()) {
                    self.save_at_once();
                    self.save_if_due();
                    let _ = Self::saved(&mut self.saver, &self.handle).await;
                }
            }
            None => {}
        }
        Break(())
    }

    fn reconfigure(&mut self, pool: Arc<Pool>) {
        if platform(&pool.config) != platform(&self.pool.config) {
            self.withdraw(Vec::new());
            let snapshot = self.whole_snapshot();
            self.pool = pool;
            self.drop_calls();
            self.restore(snapshot);
            self.save_at_once();
        } else {
            self.strategy.reconfigure(pool.config.settings.clone());
            self.pool = pool;
        }
        self.reconnect();
    }

    pub(super) async fn note_saved(
        &mut self,
        result: Result<(), StoreError>,
        held: Held,
        orders: &mut Orders,
    ) -> ControlFlow<()> {
        let is_shared = |saver: &Saver| saver.claim.is_some();
        match result {
            Ok(()) => held
                .into_iter()
                .for_each(|(action, id)| self.carry_out(action, id)),
            Err(StoreError::Fenced) => return Break(()),
            Err(_) if self.saver.as_ref().is_some_and(is_shared) => {
                return self.sit_out(held, orders).await;
            }
            // A file has no other owner, and a queue with no workers is worse than a launch that a
            // crash would forget. So calls go ahead, and only new leases and overrides are refused.
            Err(_) => {
                let is_override = |ticket| {
                    self.unanswered
                        .get(ticket)
                        .is_some_and(|(_, wait)| *wait == Wait::Override)
                };
                let overruled = held.iter().any(
                    |(action, _)| matches!(action, Action::Reply(ticket, _) if is_override(ticket)),
                );
                for (action, id) in held {
                    match action {
                        // These are what the override asked for, and it is being refused.
                        Action::Launch(_) | Action::Resize(_) | Action::Retire(_) if overruled => {
                            self.take_back(action, id)
                        }
                        Action::Reply(ticket, _) => self.refuse(ticket),
                        call => self.carry_out(call, id),
                    }
                }
                self.save_within(SHORTLY);
            }
        }
        Continue(())
    }

    /// Answers a request with a 503. An override that was not saved does not stand.
    fn refuse(&mut self, ticket: policy::Ticket) {
        let is_override = |(_, wait): &(_, Wait)| *wait == Wait::Override;
        if self
            .unanswered
            .remove(&ticket)
            .as_ref()
            .is_some_and(is_override)
            && !self.unanswered.values().any(is_override)
        {
            let before = self.saver.as_ref().and_then(|saver| saver.overridden);
            self.tell(Input::Request(0, Request::Override(before)));
        }
    }

    /// Takes back `held`, and all else that was decided and not yet done.
    fn withdraw(&mut self, mut held: Held) {
        self.prompts.clear();
        held.extend(self.saver.iter_mut().flat_map(Saver::give_up));
        held.into_iter()
            .for_each(|(action, decision)| self.take_back(action, decision));
        self.unanswered.clear();
    }

    /// Tells the strategy that an action was not carried out.
    fn take_back(&mut self, action: Action, decision: Option<u64>) {
        match action {
            Action::Launch(ids) => {
                ids.for_each(|id| self.tell(Input::Launched(id, LaunchOutcome::Missing)))
            }
            Action::Resize(_) | Action::Retire(_) => self
                .strategy
                .observe(self.clock.now(), Input::Resized(Err(ErrorClass::Conflict))),
            Action::Reply(ticket, _) => return self.refuse(ticket),
            _ => return,
        }
        if let Some(id) = decision {
            let error = "the call could not be saved first, so it was not made".into();
            self.handle.history.conclude(id, Outcome::Failed { error });
        }
    }

    /// Without the database a replica cannot know that the pool is still its own. It does nothing until
    /// it can, and then carries on as after a restart: no timer, lease or silence runs out meanwhile.
    pub(super) async fn sit_out(&mut self, held: Held, orders: &mut Orders) -> ControlFlow<()> {
        self.withdraw(held);
        let snapshot = self.whole_snapshot();
        self.handle.publish_trouble(
            "this replica cannot renew its claim on its pools, so the pool is left as it is",
        );
        let is_back = |saver: &Saver| saver.may_act() && saver.database.trouble.latest().is_none();
        let mut looks = interval(LOOK_EVERY);
        loop {
            tokio::select! {
                biased;
                order = orders.recv() => match order {
                    Some(Order::Stop(_)) => return Break(()),
                    order => self.obey(order).await?,
                },
                _ = looks.tick() => if self.saver.as_ref().is_none_or(is_back) {
                    break;
                },
                () = self.handle.wait_for_events() => drop(self.handle.take_requests()),
            }
        }
        // The next poll tells of these tasks, if they still wait.
        self.handle.take_events();
        if self.pool.provider.model() == Model::Fleet {
            self.drop_calls();
        }
        self.restore(snapshot);
        self.reconnect();
        self.save_at_once();
        Continue(())
    }
}
