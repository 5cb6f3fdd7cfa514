//! Both strategies on a virtual clock, which jumps from one deadline to the next.

mod invoke;
mod properties;
mod target;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use muster_provider::ErrorClass;

use super::*;

fn secs(seconds: f64) -> Duration {
    Duration::from_micros((seconds * 1e6).round() as u64)
}

/// A strategy between a source that says what the test sets, and a provider that answers at once.
struct Rig {
    strategy: Box<dyn Strategy>,
    settings: Settings,
    now: Time,
    next_poll: Time,
    /// Waiting and in flight. With `None`, polls fail.
    backlog: Option<(u64, Option<u64>)>,
    partial: bool,
    /// The rest of each reading.
    more: Reading,
    staleness: Duration,
    /// Launches that have not ended.
    live: BTreeSet<LaunchId>,
    /// What every launch answers at once, if anything.
    instant: Option<LaunchOutcome>,
    fleet: u32,
    limit: u32,
    refusals: VecDeque<ErrorClass>,
    /// Each launch or resize that was asked for: its second, its count, and its reason's code.
    calls: Vec<(f64, u32, &'static str)>,
    last: Option<Decision>,
}

impl Rig {
    /// A pool of at most 100 that polls an empty backlog once a second.
    fn new(model: Model, adjust: impl FnOnce(&mut Settings)) -> Self {
        Self::found(model, 0, adjust)
    }

    /// The same, with `fleet` workers already running.
    fn found(model: Model, fleet: u32, adjust: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::new(model, 100);
        settings.poll = Some(secs(1.0));
        adjust(&mut settings);
        let now = Time::ORIGIN + secs(1e6);
        let mut rig = Self {
            strategy: strategy(model, settings.clone(), now, 7),
            now,
            next_poll: if settings.poll.is_some() {
                now
            } else {
                Time::NEVER
            },
            settings,
            backlog: Some((0, Some(0))),
            partial: false,
            more: Reading::default(),
            staleness: Duration::ZERO,
            live: BTreeSet::new(),
            instant: None,
            fleet,
            limit: u32::MAX,
            refusals: VecDeque::new(),
            calls: Vec::new(),
            last: None,
        };
        rig.decide();
        rig
    }

    fn seconds(&self) -> f64 {
        self.now.since(Time::ORIGIN + secs(1e6)).as_secs_f64()
    }

    fn last(&self) -> &Decision {
        self.last.as_ref().unwrap()
    }

    fn code(&self) -> &'static str {
        self.last().reason.code()
    }

    fn launched(&self) -> u32 {
        self.calls.iter().map(|&(_, count, _)| count).sum()
    }

    fn counts(&self) -> Vec<u32> {
        self.calls.iter().map(|&(_, count, _)| count).collect()
    }

    fn set(&mut self, waiting: u64, in_flight: u64) -> &mut Self {
        self.backlog = Some((waiting, Some(in_flight)));
        self
    }

    fn tell(&mut self, input: Input) -> &mut Self {
        self.strategy.observe(self.now, input);
        self.decide();
        self
    }

    fn miss(&mut self, match_failures: u64) -> &mut Self {
        self.tell(Input::Events(Events {
            match_failures,
            ..Events::default()
        }))
    }

    fn end(&mut self, outcome: LaunchOutcome) -> &mut Self {
        let id = self.live.pop_first().unwrap();
        self.tell(Input::Launched(id, outcome))
    }

    fn run(&mut self, seconds: f64) -> &mut Self {
        let until = self.now + secs(seconds);
        while self.last().next.min(self.next_poll) <= until {
            self.step(until);
        }
        self.now = until;
        self
    }

    /// Goes to the next deadline or poll, or to `until` if that comes first.
    fn step(&mut self, until: Time) {
        self.now = self.last().next.min(self.next_poll).min(until);
        if self.now == self.next_poll {
            self.next_poll = self.now + self.settings.poll.unwrap();
            let (as_of, partial) = (self.now - self.staleness, self.partial);
            let read = |(waiting, in_flight)| {
                Input::Reading(Reading {
                    as_of,
                    waiting,
                    in_flight,
                    partial,
                    ..self.more
                })
            };
            self.strategy
                .observe(self.now, self.backlog.map_or(Input::PollFailed, read));
        }
        self.decide();
    }

    /// Decides until the provider has nothing more to answer.
    fn decide(&mut self) {
        for _ in 0..1000 {
            let decision = self.strategy.decide(self.now);
            assert!(
                decision.next > self.now,
                "a deadline that is not ahead would spin"
            );
            let code = decision.reason.code();
            let answers: Vec<_> = decision
                .actions
                .iter()
                .flat_map(|action| self.act(action, code))
                .collect();
            self.last = Some(decision);
            if answers.is_empty() {
                return;
            }
            answers
                .into_iter()
                .for_each(|input| self.strategy.observe(self.now, input));
        }
        panic!("a storm of calls: {:?}", self.last);
    }

    fn act(&mut self, action: &Action, code: &'static str) -> Vec<Input> {
        let refusal = |rig: &mut Self, count: u32| {
            rig.refusals
                .pop_front()
                .or((count > rig.limit).then_some(ErrorClass::AtCapacity))
        };
        match *action {
            Action::Launch(ref ids) => {
                self.calls
                    .push((self.seconds(), ids.clone().count() as u32, code));
                let answer = |id| {
                    let outcome = refusal(self, self.live.len() as u32 + 1)
                        .map(LaunchOutcome::Failed)
                        .or(self.instant);
                    self.live.extend(outcome.is_none().then_some(id));
                    outcome.map(|outcome| Input::Launched(id, outcome))
                };
                ids.clone().filter_map(answer).collect()
            }
            Action::Stop(id) | Action::Abandon(id) => {
                self.live.remove(&id);
                vec![Input::Launched(id, LaunchOutcome::Finished)]
            }
            Action::Resize(count) => {
                self.calls.push((self.seconds(), count, code));
                let refused = refusal(self, count);
                self.fleet = if refused.is_none() { count } else { self.fleet };
                vec![Input::Resized(refused.map_or(Ok(()), Err))]
            }
            Action::ReadFleet => vec![Input::FleetRead(Ok(FleetView {
                count: self.fleet,
                ..FleetView::default()
            }))],
            Action::Poll => Vec::new(),
        }
    }
}
