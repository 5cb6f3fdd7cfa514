//! One pool's loop: wait for anything, tell the strategy, decide, record, act.

use std::collections::HashMap;
use std::sync::Arc;

use futures::FutureExt;
use tokio::sync::oneshot;

use super::calls::{Answer, Calls};
use super::clock::Clock;
use super::poller::{Poller, Polls};
use super::{Pool, PoolHandle, Status};
use crate::policy::{self, Action, Decision, Input, Limit, Reason, Reply, Strategy, Ticket, Time};
use crate::sources::Backlog;
use crate::store::{Call, Explained, Outcome, Record};

pub struct PoolTask {
    handle: Arc<PoolHandle>,
    clock: Clock,
    strategy: Box<dyn Strategy>,
    poller: Poller,
    calls: Calls,
    /// Requests that the strategy has yet to answer.
    unanswered: HashMap<Ticket, oneshot::Sender<Reply>>,
    tickets: Ticket,
    slots: u32,
    backlog: Option<Backlog>,
    source_trouble: Option<Arc<str>>,
    provider_trouble: Option<Arc<str>>,
    /// The gist of the last decision that was recorded.
    recorded: Option<(&'static str, u32, Option<Limit>, bool)>,
}

impl PoolTask {
    pub fn new(pool: Pool, handle: Arc<PoolHandle>, clock: Clock) -> Self {
        Self {
            slots: pool.config.settings.slots,
            calls: Calls::new(
                &handle.name,
                pool.provider,
                pool.config.settings.health.clone(),
            ),
            clock,
            strategy: policy::strategy(
                handle.model,
                pool.config.settings,
                clock.now(),
                fastrand::u64(..),
            ),
            poller: Poller::new(pool.config.sources, clock),
            unanswered: HashMap::new(),
            tickets: 0,
            backlog: None,
            source_trouble: None,
            provider_trouble: None,
            recorded: None,
            handle,
        }
    }

    pub async fn run(mut self) {
        loop {
            // Whatever has come in the meantime shares this one decision.
            while let Some(answer) = self.calls.next().now_or_never() {
                self.note_answer(answer);
            }
            self.note_events();
            self.note_requests();
            let next = self.decide();
            tokio::select! {
                () = self.handle.wait_for_events() => {}
                answer = self.calls.next() => self.note_answer(answer),
                polls = self.poller.next() => self.note_polls(polls),
                () = tokio::time::sleep_until(self.clock.instant(next)) => {}
            }
        }
    }

    fn tell(&mut self, input: Input) {
        self.handle.meter().note_input(&input);
        self.strategy.observe(self.clock.now(), input);
    }

    fn note_requests(&mut self) {
        for (request, reply) in self.handle.take_requests() {
            self.tickets += 1;
            self.unanswered.insert(self.tickets, reply);
            self.tell(Input::Request(self.tickets, request));
        }
    }

    fn note_events(&mut self) {
        let events = self.handle.take_events();
        if events.total() > 0 {
            self.tell(Input::Events(events));
        }
    }

    fn note_polls(&mut self, polls: Polls) {
        // Events that came before the reading must be taken in before it, or they would add to it.
        self.note_events();
        self.tell(polls.input);
        self.source_trouble = polls
            .backlog
            .as_ref()
            .err()
            .map(|error| error.to_string().into());
        self.backlog = polls.backlog.ok();
    }

    fn note_answer(&mut self, answer: Answer) {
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
        let decision = self.strategy.decide(now);
        let reason = self.explain(&decision);
        let id = self.record(now, &decision, &reason);
        self.handle.meter().note_decision(now, &decision);
        self.handle.publish(Status {
            overridden: decision.overridden,
            slots: self.slots,
            inputs: decision.inputs,
            layers: Some(decision.layers),
            limited_by: decision.limited_by,
            desired: decision.desired,
            ceiling: decision.ceiling,
            workers: decision.workers,
            backlog: self.backlog,
            degraded: decision.degraded,
            reason,
        });
        for action in decision.actions {
            match action {
                Action::Poll => self.poller.hurry(),
                // A client that has gone away leaves at most a lease, which expires.
                Action::Reply(ticket, reply) => drop(
                    self.unanswered
                        .remove(&ticket)
                        .map(|client| client.send(reply)),
                ),
                action => self.calls.start(action, id),
            }
        }
        decision.next
    }

    /// Adds the words of the source or the provider, where one of them is the cause.
    fn explain(&mut self, decision: &Decision) -> Explained {
        let refused = matches!(
            decision.reason,
            Reason::Backoff { .. } | Reason::AtCeiling { .. }
        );
        if !refused && !decision.degraded {
            self.provider_trouble = None;
        }
        let provider = self.provider_trouble.clone();
        let trouble = if refused {
            provider
        } else {
            self.source_trouble.clone().or(provider)
        };
        Explained {
            reason: decision.reason,
            trouble,
            tuned: decision.tuned,
        }
    }

    /// Records and logs a decision that calls the provider or differs from the last. Returns its id.
    fn record(&mut self, now: Time, decision: &Decision, reason: &Explained) -> Option<u64> {
        let action = decision.actions.iter().find_map(|action| match action {
            Action::Launch(ids) => Some(Call::Launch((ids.end - ids.start) as u32)),
            Action::Resize(count) => Some(Call::Resize(*count)),
            Action::Retire(workers) => Some(Call::Retire(workers.len() as u32)),
            _ => None,
        });
        let code = decision.reason.code();
        let gist = Some((
            code,
            decision.desired,
            decision.limited_by,
            decision.degraded,
        ));
        let fleeting = matches!(
            decision.reason,
            Reason::AwaitingReading | Reason::AwaitingFleet
        );
        if action.is_none() && (fleeting || gist == self.recorded) {
            return None;
        }
        self.recorded = gist;

        let (pool, desired) = (&self.handle.name, decision.desired);
        if decision.degraded {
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
            at: now.timestamp(),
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
