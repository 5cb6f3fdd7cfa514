//! One pool's loop: wait for anything, tell the strategy, decide, record, save, act.

mod saving;

use std::collections::HashMap;
use std::ops::ControlFlow::{self, Continue};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Sleep;

use self::saving::NOW_AND_THEN;
use super::calls::{Answer, Calls};
use super::clock::Clock;
use super::poller::Poller;
use super::pool::platform;
use super::prompts::Prompts;
use super::record::{Call, Explained, Outcome, Record};
use super::saver::{Held, SHORTLY, Saver, Snapshot};
use super::{Pool, PoolHandle, Status};
use crate::policy::{
    self, Action, Decision, Input, Limit, Model, Reason, Reply, Request, Strategy, Ticket, Time,
    Workers,
};
use crate::store::StoreError;

/// After this many batches of events in quick succession, a pool waits `FLOOD_PAUSE` for more to gather.
/// Deciding on each would cost as much as receiving it.
const FLOOD: u32 = 16;
const FLOOD_PAUSE: Duration = Duration::from_millis(1);

pub enum Order {
    Reconfigure(Arc<Pool>, Arc<PoolHandle>),
    /// Save and end. The sender is dropped once that is done.
    Stop(oneshot::Sender<()>),
}

type Orders = mpsc::UnboundedReceiver<Order>;

/// What a reply promises, which must be saved before it is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    Nothing,
    Lease,
    /// Only if the key has moved to another worker.
    Renewal,
    Override,
}

pub struct PoolTask {
    pool: Arc<Pool>,
    handle: Arc<PoolHandle>,
    clock: Clock,
    strategy: Box<dyn Strategy>,
    poller: Poller,
    calls: Calls,
    /// `None` where the state is in memory.
    saver: Option<Saver>,
    /// Requests that have yet to be answered.
    unanswered: HashMap<Ticket, (oneshot::Sender<Reply>, Wait)>,
    tickets: Ticket,
    prompts: Prompts,
    /// When events were last taken in, and how often in a row that was in quick succession.
    flood: (Time, u32),
    provider_trouble: Option<Arc<str>>,
    /// The gist of the last decision that was recorded.
    recorded: Option<(&'static str, u32, Option<Limit>, bool)>,
    /// The same from before a restart, until the first decision has been compared with it.
    recorded_before: Value,
}

/// What an action asks of the provider, if it changes anything there.
fn call_of(action: &Action) -> Option<Call> {
    match action {
        Action::Launch(ids) => Some(Call::Launch((ids.end - ids.start) as u32)),
        Action::Resize(count) => Some(Call::Resize(*count)),
        Action::Retire(workers) => Some(Call::Retire(workers.len() as u32)),
        Action::Stop(_) => Some(Call::Retire(1)),
        _ => None,
    }
}

/// However the task ends, nobody is left waiting for it.
impl Drop for PoolTask {
    fn drop(&mut self) {
        self.handle.close();
    }
}

impl PoolTask {
    pub fn new(
        pool: Arc<Pool>,
        handle: Arc<PoolHandle>,
        clock: Clock,
        saver: Option<Saver>,
        snapshot: Option<Snapshot>,
    ) -> Self {
        let settings = pool.config.settings.clone();
        let claim = saver.as_ref().and_then(|saver| saver.claim.clone());
        handle.open();
        let mut task = Self {
            calls: Calls::new(
                &handle.name,
                pool.provider.clone(),
                settings.health.clone(),
                claim,
            ),
            strategy: policy::strategy(handle.model, settings, clock.now(), fastrand::u64(..)),
            poller: Poller::new(pool.config.sources.clone(), clock),
            clock,
            saver,
            unanswered: HashMap::new(),
            tickets: 0,
            prompts: Prompts::default(),
            flood: (Time::ORIGIN, 0),
            provider_trouble: None,
            recorded: None,
            recorded_before: Value::Null,
            handle,
            pool,
        };
        let has_survivors = (task.pool.local.running_here()).is_some_and(|all| !all.is_empty());
        if let Some(mut snapshot) = snapshot.or_else(|| has_survivors.then(Snapshot::default)) {
            if let Some(local) = task.pool.in_memory()
                && snapshot.platform == platform(&task.pool.config)
            {
                local.resume_in_memory(std::mem::take(&mut snapshot.workers_in_memory));
            }
            if let Some(saver) = &mut task.saver {
                saver.overridden = snapshot.policy.overridden();
            }
            task.recorded_before = snapshot.recorded.take();
            task.restore(snapshot);
        }
        task
    }

    pub async fn run(mut self: Box<Self>, mut orders: Orders) {
        // Putting one timer off costs less than making a new one at each turn.
        let mut deadline = pin!(tokio::time::sleep(Duration::ZERO));
        while (self.turn(&mut orders, deadline.as_mut()).await).is_continue() {}
    }

    /// What is seldom awaited is boxed, so that it takes no room in each of many pools.
    async fn turn(
        &mut self,
        orders: &mut Orders,
        mut deadline: Pin<&mut Sleep>,
    ) -> ControlFlow<()> {
        if self.saver.as_ref().is_some_and(|saver| !saver.may_act()) {
            Box::pin(self.sit_out(Vec::new(), orders)).await?;
        }
        if let Some(saver) = self
            .saver
            .as_mut()
            .filter(|saver| saver.may_be_ahead() && !self.handle.has_source)
        {
            // If this fails, it is tried again at the next turn.
            let _ = Box::pin(saver.resync(&self.handle)).await;
        }
        // Whatever has come in the meantime shares this one decision.
        while let Some(answer) = self.calls.next().now_or_never() {
            self.note_answer(answer);
        }
        self.note_events();
        self.note_requests();
        let flooded = self.is_flooded();
        let next = self.decide().min(self.save_if_due());
        deadline.as_mut().reset(self.clock.instant(next));
        tokio::select! {
            () = async {
                if flooded {
                    tokio::time::sleep(FLOOD_PAUSE).await;
                }
                self.handle.wait_for_events().await
            } => {}
            answer = self.calls.next() => self.note_answer(answer),
            reading = self.poller.next() => {
                // Events that came before the reading must be taken in before it, or they would add to it.
                self.note_events();
                self.tell(reading);
            }
            (result, held) = Self::saved(&mut self.saver, &self.handle) => {
                Box::pin(self.note_saved(result, held, orders)).await?;
            }
            order = orders.recv() => Box::pin(self.obey(order)).await?,
            () = deadline => {}
        }
        Continue(())
    }

    async fn saved(
        saver: &mut Option<Saver>,
        handle: &PoolHandle,
    ) -> (Result<(), StoreError>, Held) {
        match saver {
            Some(saver) => saver.finished(handle).await,
            None => std::future::pending().await,
        }
    }

    fn tell(&mut self, input: Input) {
        self.handle.meter().note_input(&input);
        self.strategy.observe(self.clock.now(), input);
    }

    fn note_requests(&mut self) {
        // A seat for a client that has hung up would be held until it expired.
        let gone: Vec<_> = self
            .unanswered
            .extract_if(|_, (client, wait)| *wait == Wait::Lease && client.is_closed())
            .collect();
        for (ticket, _) in gone {
            self.tell(Input::Request(ticket, Request::Withdraw));
        }
        for (request, reply) in self.handle.take_requests() {
            self.tickets += 1;
            let wait = match request {
                Request::Lease { .. } | Request::Release { .. } => Wait::Lease,
                Request::Renew { .. } => Wait::Renewal,
                Request::Override(_) => Wait::Override,
                _ => Wait::Nothing,
            };
            self.unanswered.insert(self.tickets, (reply, wait));
            self.tell(Input::Request(self.tickets, request));
        }
    }

    fn is_flooded(&self) -> bool {
        self.flood.1 >= FLOOD && self.clock.now().since(self.flood.0) < FLOOD_PAUSE
    }

    fn note_events(&mut self) {
        let mut events = self.handle.take_events();
        if let (Some(saver), Some(received)) = (&mut self.saver, self.handle.received()) {
            let stored = saver.take_events(received);
            if stored.total() > 0 {
                events = events.merged(stored);
                self.save_within(SHORTLY);
            }
        }
        if events.total() > 0 {
            self.prompts.undecided = self.handle.take_prompt().or(self.prompts.undecided.take());
            let (now, (last, run)) = (self.clock.now(), self.flood);
            self.flood = (
                now,
                if now.since(last) < FLOOD_PAUSE * 3 {
                    run.saturating_add(1)
                } else {
                    0
                },
            );
            self.tell(Input::Events(events));
        }
    }

    fn note_answer(&mut self, answer: Answer) {
        if matches!(answer.input, Input::Launched(..) | Input::Resized(_)) {
            self.save_at_once();
        }
        self.tell(answer.input);
        if let Some(error) = &answer.error
            && self.provider_trouble.as_deref() != Some(error)
        {
            tracing::warn!(pool = %self.handle.name, "{error}");
            self.provider_trouble = Some(error.as_str().into());
        }
        if let Some(id) = answer.decision {
            let outcome = answer
                .error
                .map_or(Outcome::Accepted, |error| Outcome::Failed { error });
            self.handle.history.conclude(id, outcome);
        }
    }

    /// Returns when to decide again.
    fn decide(&mut self) -> Time {
        let now = self.clock.now();
        if !self.pool.config.settings.schedule.is_empty() {
            self.strategy
                .observe(now, Input::WallClock(self.clock.wall(now)));
        }
        let mut decision = self.strategy.decide(now);
        if let Some(saver) = &mut self.saver {
            saver.note_leases(std::mem::take(&mut decision.leases), now);
        }
        let (reason, trouble) = self.explain(&decision);
        let id = self.record(now, &decision, &reason);
        let calls = decision
            .actions
            .iter()
            .any(|action| call_of(action).is_some());
        self.prompts
            .note_decision(&self.handle.name, &decision, id.filter(|_| calls));
        self.handle.meter().note_decision(now, &decision);
        self.handle.publish(Status {
            overridden: decision.overridden,
            slots: self.pool.config.settings.slots,
            wait_target: self.pool.config.settings.wait_target,
            inputs: decision.inputs,
            layers: Some(decision.layers),
            limited_by: decision.limited_by,
            desired: decision.desired,
            ceiling: decision.ceiling,
            workers: decision.workers,
            backlog: self.poller.backlog(),
            trouble,
            reason,
        });
        let at_work = decision.inputs.waiting + decision.inputs.in_flight > 0;
        if at_work || decision.desired > 0 || decision.workers != Workers::default() {
            self.save_within(NOW_AND_THEN);
        }
        for action in decision.actions {
            let must_wait = self.must_be_saved_first(&action);
            match &mut self.saver {
                Some(saver) if must_wait => saver.hold(action, id),
                _ => self.carry_out(action, id),
            }
        }
        decision.next
    }

    fn must_be_saved_first(&self, action: &Action) -> bool {
        match action {
            Action::Reply(_, Reply::Refused(_)) => false,
            Action::Reply(ticket, reply) => {
                match (self.unanswered.get(ticket), reply, &self.saver) {
                    (Some((_, Wait::Renewal)), Reply::Seat(seat), Some(saver)) => {
                        saver.has_unsaved(&seat.key)
                    }
                    (waiting, ..) => waiting.is_some_and(|(_, wait)| *wait != Wait::Nothing),
                }
            }
            // An abandoned call must not overtake its launch.
            Action::Launch(_)
            | Action::Resize(_)
            | Action::Retire(_)
            | Action::Stop(_)
            | Action::Abandon(_) => true,
            Action::Adopt(_) | Action::ReadFleet | Action::Check { .. } | Action::Poll => false,
        }
    }

    fn carry_out(&mut self, action: Action, decision: Option<u64>) {
        match action {
            Action::Poll => self.poller.hurry(),
            // A client that has gone away leaves at most a lease, which expires.
            Action::Reply(ticket, reply) => {
                if let Some((client, _)) = self.unanswered.remove(&ticket) {
                    let _ = client.send(reply);
                }
            }
            action => {
                let of_call = decision.filter(|_| call_of(&action).is_some());
                let trace = of_call.and_then(|id| self.prompts.note_call(self.clock.now(), id));
                self.calls.start(action, decision, trace.as_ref());
            }
        }
    }

    /// The decision's reason, and its trouble if it has any, with the words of whatever is failing.
    fn explain(&mut self, decision: &Decision) -> (Explained, Option<Explained>) {
        let is_refusal =
            |reason| matches!(reason, Reason::Backoff { .. } | Reason::AtCeiling { .. });
        if !is_refusal(decision.reason) && decision.trouble.is_none() {
            self.provider_trouble = None;
        }
        let source = self.poller.failure().map(|error| error.to_string().into());
        let explain = |reason, tuned| Explained {
            reason,
            trouble: source
                .clone()
                .filter(|_| !is_refusal(reason))
                .or(self.provider_trouble.clone()),
            tuned,
        };
        (
            explain(decision.reason, decision.tuned),
            decision.trouble.map(|reason| explain(reason, None)),
        )
    }

    /// Records and logs a decision that calls the provider or differs from the last. Returns its id.
    fn record(&mut self, now: Time, decision: &Decision, reason: &Explained) -> Option<u64> {
        let calls = decision.actions.iter().filter_map(call_of);
        let action = calls.reduce(|first, next| match (first, next) {
            (Call::Retire(some), Call::Retire(more)) => Call::Retire(some + more),
            _ => next,
        });
        let (code, degraded) = (decision.reason.code(), decision.trouble.is_some());
        // Launched workers leave one by one, and that is no decision of the pool's.
        let is_leaving =
            self.handle.model == Model::Invoke && matches!(code, "idle" | "covered" | "draining");
        let count = if is_leaving { 0 } else { decision.desired };
        let gist = Some((code, count, decision.limited_by, degraded));
        let fleeting = matches!(
            decision.reason,
            Reason::AwaitingReading | Reason::AwaitingFleet
        );
        if action.is_none() && (fleeting || gist == self.recorded) {
            return None;
        }
        self.recorded = gist;
        let before = self.recorded_before.take();
        if action.is_none() && !before.is_null() && before == json!(gist) {
            return None;
        }
        self.save_within(Duration::ZERO);

        let (pool, desired) = (&self.handle.name, decision.desired);
        if decision.cut.is_some() {
            tracing::warn!(%pool, desired, reason = %code, may_cut_work = true, "{}", reason.text());
        } else if degraded {
            tracing::warn!(%pool, desired, reason = %code, "{}", reason.text());
        } else {
            tracing::info!(%pool, desired, reason = %code, "{}", reason.text());
        }
        let outcome = match action {
            None => Outcome::NoCall,
            Some(_) if self.handle.dry_run => Outcome::DryRun,
            Some(_) => Outcome::Sent,
        };
        Some(self.handle.history.append(|id| Record {
            id,
            at: self.clock.wall(now).timestamp(),
            desired,
            workers: decision.workers,
            inputs: decision.inputs,
            layers: decision.layers,
            tuned: decision.tuned,
            limited_by: decision.limited_by,
            reason: reason.clone(),
            action,
            outcome,
        }))
    }
}
