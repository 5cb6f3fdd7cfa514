//! Carries out a strategy's actions on the provider, and turns each answer back into an input.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::{AbortHandle, BoxFuture, abortable};
use futures::stream::{self, BoxStream, FuturesUnordered, SelectAll};
use futures::{FutureExt, StreamExt};
use muster_provider::{ErrorClass, Exit, Fleet, Launch, Launcher, ProviderError, Rollout, Worker};

use super::health;
use crate::policy::{Action, FleetView, Health, Input, LaunchId, LaunchOutcome, Listed};
use crate::providers::Provider;
use crate::store::Claim;
use crate::telemetry::{Span, Trace};

/// For every call but a launch, which may rightly stay open for as long as its worker runs.
/// A resize is a read and a write, and may have to fetch credentials first.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How often a launcher's limits are looked up, as they can be changed at any time.
const LIMITS_EVERY: Duration = Duration::from_secs(60);
/// How often a call that is held back looks whether the lease has been renewed.
const HELD_BACK: Duration = Duration::from_millis(100);

/// What came of one call.
pub struct Answer {
    pub input: Input,
    /// The decision that asked for it.
    pub decision: Option<u64>,
    pub error: Option<String>,
}

impl Answer {
    fn plain(input: Input) -> Self {
        Self {
            input,
            decision: None,
            error: None,
        }
    }
}

/// The calls of one pool that are under way.
pub struct Calls {
    pool: Arc<str>,
    provider: Provider,
    health: Option<Arc<Health>>,
    open: FuturesUnordered<BoxFuture<'static, Option<Answer>>>,
    launches: HashMap<LaunchId, AbortHandle>,
    /// What providers say of open launches: that the call has left, and whether the worker runs.
    news: SelectAll<BoxStream<'static, Input>>,
    look_up: Option<AbortHandle>,
    claim: Option<Arc<Claim>>,
}

/// Lets `call` take a step only while the lease holds. A call has many steps, such as a read and then
/// a write, and the process can be frozen between any two.
async fn while_held<T>(claim: Arc<Claim>, mut call: BoxFuture<'static, T>) -> T {
    loop {
        let steps = poll_fn(|context| match claim.holds() {
            true => call.poll_unpin(context).map(Some),
            false => Poll::Ready(None),
        });
        match steps.await {
            Some(answer) => return answer,
            None => tokio::time::sleep(HELD_BACK).await,
        }
    }
}

async fn within<T>(
    class: ErrorClass,
    call: impl Future<Output = Result<T, ProviderError>>,
) -> Result<T, ProviderError> {
    let silence = || {
        ProviderError::new(
            class,
            format!("the provider gave no answer in {}s", CALL_TIMEOUT.as_secs()),
        )
    };
    tokio::time::timeout(CALL_TIMEOUT, call)
        .await
        .unwrap_or_else(|_| Err(silence()))
}

impl Calls {
    pub fn new(
        pool: &str,
        provider: Provider,
        health: Option<Health>,
        claim: Option<Arc<Claim>>,
    ) -> Self {
        let mut calls = Self {
            pool: pool.into(),
            provider,
            health: health.map(Arc::new),
            open: FuturesUnordered::new(),
            launches: HashMap::new(),
            news: SelectAll::new(),
            look_up: None,
            claim,
        };
        calls.look_up_limits(Duration::ZERO);
        calls
    }

    /// Later calls go to `provider`, whose limits are looked up at once. Open calls stay open.
    pub fn reconfigure(&mut self, provider: Provider, health: Option<Health>) {
        (self.provider, self.health) = (provider, health.map(Arc::new));
        self.look_up_limits(Duration::ZERO);
    }

    fn push(&self, call: BoxFuture<'static, Option<Answer>>) {
        self.open.push(match &self.claim {
            Some(claim) => while_held(claim.clone(), call).boxed(),
            None => call,
        });
    }

    /// Keeps a call open for as long as its worker runs, or until it is abandoned.
    fn follow(&mut self, id: LaunchId, call: impl Future<Output = Answer> + Send + 'static) {
        let (call, abort) = abortable(call);
        self.launches.insert(id, abort);
        self.push(call.map(Result::ok).boxed());
    }

    /// A launch whose news is passed on, until the provider drops it.
    fn request(&mut self, id: LaunchId) -> Launch {
        let (launch, sent) = Launch::new(&*self.pool, id.to_string()).watched();
        let (launch, running) = launch.followed();
        let news = stream::unfold((sent, running), move |(mut sent, mut running)| async move {
            let outcome = tokio::select! {
                biased;
                Some(()) = sent.recv() => LaunchOutcome::Sent,
                Ok(()) = running.changed() => LaunchOutcome::Running((*running.borrow_and_update())?),
                else => return None,
            };
            Some((Input::Launched(id, outcome), (sent, running)))
        });
        self.news.push(news.boxed());
        launch
    }

    pub fn start(&mut self, action: Action, decision: Option<u64>, trace: Option<&Trace>) {
        let pool = self.pool.clone();
        let span = |name| Span::call(name, trace).with("pool", &pool);
        match (action, self.provider.clone()) {
            (Action::Launch(ids), Provider::Launcher(launcher)) => {
                for id in ids {
                    let call = launch(launcher.clone(), self.request(id), id, decision);
                    self.follow(id, traced(span("launch").with("worker", id), call));
                }
            }
            (Action::Adopt(id), _) if self.launches.contains_key(&id) => {}
            (Action::Adopt(id), Provider::Launcher(launcher)) => {
                let request = self.request(id);
                self.follow(id, async move {
                    ended(id, None, launcher.follow(request).await)
                });
            }
            (Action::Check { worker, address }, _) => {
                let Some(health) = self.health.clone() else {
                    return;
                };
                self.push(Box::pin(async move {
                    Some(Answer::plain(Input::Checked {
                        worker,
                        passed: health::passes(&health, address).await,
                    }))
                }));
            }
            (Action::Retire(workers), Provider::Fleet(fleet)) => {
                let dead = workers.iter().filter(|(_, dead)| *dead);
                dead.for_each(|(worker, _)| fleet.give_up_on(worker));
                let workers: Vec<_> = workers.into_iter().map(|(worker, _)| worker).collect();
                let span = span("retire").with("worker", workers.join(","));
                let call = write(async move { fleet.retire(&workers).await }, decision);
                self.push(traced(span, call).map(Some).boxed());
            }
            (Action::Stop(id), Provider::Launcher(launcher)) => {
                let worker = id.to_string();
                launcher.give_up_on(&worker);
                let stop =
                    async move { tokio::time::timeout(CALL_TIMEOUT, launcher.stop(&worker)).await };
                let input = Input::Launched(id, LaunchOutcome::Sent);
                let answer = Answer {
                    decision,
                    ..Answer::plain(input)
                };
                self.push(stop.map(|_| Some(answer)).boxed());
            }
            (Action::Abandon(id), _) => self
                .launches
                .remove(&id)
                .iter()
                .for_each(AbortHandle::abort),
            (Action::Resize(count), Provider::Fleet(fleet)) => {
                let call = write(async move { fleet.resize(count).await }, decision);
                self.push(
                    traced(span("resize").with("count", count), call)
                        .map(Some)
                        .boxed(),
                );
            }
            (Action::ReadFleet, Provider::Fleet(fleet)) => self.push(read(fleet).map(Some).boxed()),
            // A strategy is chosen by its provider's model, and polls are not provider calls.
            _ => {}
        }
    }

    /// Waits for the next answer. Dropping this loses none.
    pub async fn next(&mut self) -> Answer {
        loop {
            let answer = tokio::select! {
                biased;
                Some(input) = self.news.next() => Answer::plain(input),
                Some(answer) = self.open.next() => match answer {
                    Some(answer) => answer,
                    None => continue,
                },
                else => return std::future::pending().await,
            };
            match answer.input {
                Input::Launched(_, LaunchOutcome::Sent | LaunchOutcome::Running(_)) => {}
                Input::Launched(id, _) => drop(self.launches.remove(&id)),
                Input::Limits { .. } => self.look_up_limits(LIMITS_EVERY),
                _ => {}
            }
            return answer;
        }
    }

    /// Asks until there is an answer. A pool works without one, and its launches show what is wrong.
    fn look_up_limits(&mut self, first_after: Duration) {
        let Provider::Launcher(launcher) = self.provider.clone() else {
            return;
        };
        let pool = self.pool.clone();
        let (look_up, abort) = abortable(async move {
            let mut wait = first_after;
            loop {
                if !wait.is_zero() {
                    tokio::time::sleep(wait).await;
                }
                match within(ErrorClass::Transient, launcher.limits()).await {
                    Ok(limits) => {
                        let input = Input::Limits {
                            lifetime: limits.lifetime,
                            workers: limits.workers,
                        };
                        return Answer::plain(input);
                    }
                    Err(error) => {
                        tracing::warn!(%pool, "cannot look up the provider's limits: {error}")
                    }
                }
                wait = (wait * 2).clamp(Duration::from_secs(5), LIMITS_EVERY);
            }
        });
        self.look_up
            .replace(abort)
            .iter()
            .for_each(AbortHandle::abort);
        self.push(look_up.map(Result::ok).boxed());
    }
}

async fn traced(span: Span, call: impl Future<Output = Answer>) -> Answer {
    let answer = call.await;
    span.end(answer.error.as_deref());
    answer
}

async fn launch(
    launcher: Arc<dyn Launcher>,
    request: Launch,
    id: LaunchId,
    decision: Option<u64>,
) -> Answer {
    match launcher.launch(request).await {
        Ok(exit) => ended(id, decision, Some(exit)),
        Err(error) => Answer {
            input: Input::Launched(id, LaunchOutcome::Failed(error.class())),
            decision,
            error: Some(error.to_string()),
        },
    }
}

fn ended(id: LaunchId, decision: Option<u64>, exit: Option<Exit>) -> Answer {
    let (outcome, error) = match exit {
        None => (LaunchOutcome::Missing, None),
        Some(Exit::Detached) => (LaunchOutcome::Detached, None),
        Some(Exit::Crashed(how)) => (LaunchOutcome::Crashed, Some(how)),
        Some(_) => (LaunchOutcome::Finished, None),
    };
    Answer {
        input: Input::Launched(id, outcome),
        decision,
        error,
    }
}

async fn write(
    call: impl Future<Output = Result<(), ProviderError>>,
    decision: Option<u64>,
) -> Answer {
    let result = within(ErrorClass::OutcomeUnknown, call).await;
    let error = result.as_ref().err().map(ToString::to_string);
    Answer {
        input: Input::Resized(result.map_err(|error| error.class())),
        decision,
        error,
    }
}

async fn read(fleet: Arc<dyn Fleet>) -> Answer {
    let (input, error) = match within(ErrorClass::Transient, fleet.read()).await {
        Ok(state) => {
            let changing = state.rollout == Rollout::InProgress;
            let failure = if let Rollout::Failed(error) = state.rollout {
                Some(error)
            } else {
                None
            };
            let view = FleetView {
                count: state.count,
                ready: state.ready,
                draining: state.draining,
                changing,
                failure: failure.as_ref().map(ProviderError::class),
            };
            let list = |worker: Worker| Listed {
                id: worker.id,
                address: worker.address,
                ready: worker.ready,
                anonymous: worker.anonymous,
            };
            match state.workers {
                Some(workers) => (
                    Input::FleetListed(view, workers.into_iter().map(list).collect()),
                    failure,
                ),
                None => (Input::FleetRead(Ok(view)), failure),
            }
        }
        Err(error) => (Input::FleetRead(Err(error.class())), Some(error)),
    };
    Answer {
        input,
        decision: None,
        error: error.map(|error| error.to_string()),
    }
}
