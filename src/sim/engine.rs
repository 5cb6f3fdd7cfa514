//! The loop that joins a platform to a policy, and what goes wrong between them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use muster_provider::ErrorClass;

use super::platform::{Census, Platform, time};
use super::world::{Announced, Results, Task, World};
use crate::policy::{Action, Events, FleetView, Input, LaunchOutcome, Reading, Time};

/// The most by which a late event or a stale poll is behind.
const LAG: Duration = Duration::from_secs(10);
const OUTAGE: Duration = Duration::from_secs(60);
/// A run is given up once no task has come or finished for this long, and the longest task more.
const HOPELESS_AFTER: Duration = Duration::from_secs(6 * 3600);

/// A scaling rule as the simulator drives it: Muster's strategy, or the model of a peer.
pub trait Policy {
    fn observe(&mut self, now: Time, input: Input);

    /// Returns what to do, and when to be asked again.
    fn decide(&mut self, now: Time, workers: Census) -> (Vec<Action>, Time);
}

struct Engine<'a> {
    world: &'a World,
    platform: Platform<'a>,
    policy: &'a mut dyn Policy,
    random: fastrand::Rng,
    /// The policy has been told something since it last decided.
    told: bool,
    deadline: Time,
    next_poll: Time,
    late_events: BTreeMap<Time, Events>,
    recent_polls: VecDeque<Reading>,
    outage_ends: Time,
}

/// Runs `tasks`, which are in order of arrival, until the last has ended.
pub fn simulate(world: &World, tasks: &[Task], policy: &mut dyn Policy) -> Results {
    let mut engine = Engine {
        world,
        platform: Platform::new(world, tasks),
        policy,
        random: fastrand::Rng::with_seed(!world.seed),
        told: false,
        deadline: Time::ORIGIN,
        next_poll: world.poll.map_or(Time::NEVER, |_| Time::ORIGIN),
        late_events: BTreeMap::new(),
        recent_polls: VecDeque::new(),
        outage_ends: Time::ORIGIN,
    };
    let longest = tasks.iter().map(|task| task.duration).fold(0.0, f64::max);
    let patience = HOPELESS_AFTER + world.startup + Duration::from_secs_f64(longest);
    let mut arrivals = tasks
        .iter()
        .map(|task| time(task.at))
        .enumerate()
        .peekable();
    let mut last_arrival = Time::ORIGIN;
    let mut now = Time::ORIGIN;

    while engine.platform.done < tasks.len() {
        let arrival = arrivals.peek().map_or(Time::NEVER, |&(_, at)| at);
        let late_event = engine
            .late_events
            .first_key_value()
            .map_or(Time::NEVER, |(&at, _)| at);
        let due = engine.platform.next_due();
        let next = due
            .min(arrival)
            .min(late_event)
            .min(engine.next_poll)
            .min(engine.deadline);
        if arrival == Time::NEVER && next > last_arrival.max(engine.platform.last_done) + patience {
            break;
        }
        now = next;
        if now == due {
            engine.platform.advance();
        } else if let Some((task, _)) = arrivals.next_if(|&(_, at)| at == now) {
            last_arrival = now;
            engine.arrive(now, task);
        } else if now == late_event {
            let events = engine.late_events.remove(&now).unwrap_or_default();
            engine.tell(now, Input::Events(events));
        } else if now == engine.next_poll {
            engine.poll(now);
        } else {
            engine.told = true;
        }
        engine.settle(now);
    }
    engine.platform.finish(now)
}

impl Engine<'_> {
    fn happens(&mut self, share: f64) -> bool {
        share > 0.0 && self.random.f64() < share
    }

    fn tell(&mut self, now: Time, input: Input) {
        self.policy.observe(now, input);
        self.told = true;
    }

    /// Lets the policy decide until it has had the answer to everything that it asked for.
    fn settle(&mut self, now: Time) {
        loop {
            while let Some((launch, outcome)) = self.platform.ended.pop() {
                self.tell(now, Input::Launched(launch, outcome));
            }
            if !std::mem::take(&mut self.told) {
                return;
            }
            let (actions, deadline) = self.policy.decide(now, self.platform.census());
            self.deadline = deadline;
            actions.into_iter().for_each(|action| self.act(now, action));
        }
    }

    fn arrive(&mut self, now: Time, task: usize) {
        let matched = self.platform.arrive(now, task);
        let (faults, none) = (self.world.faults, Events::default());
        let event = match self.world.events {
            Announced::Enqueued => Events {
                enqueued: 1,
                ..none
            },
            Announced::All if matched => Events { matched: 1, ..none },
            Announced::All | Announced::MatchFailures if !matched => Events {
                match_failures: 1,
                ..none
            },
            _ => return,
        };
        let copies = if self.happens(faults.lost_events) {
            0
        } else {
            1 + u32::from(self.happens(faults.repeated_events))
        };
        for _ in 0..copies {
            if self.happens(faults.late_events) {
                let waiting = self
                    .late_events
                    .entry(now + LAG.mul_f64(self.random.f64()))
                    .or_default();
                *waiting = waiting.merged(event);
            } else {
                self.tell(now, Input::Events(event));
            }
        }
    }

    fn poll(&mut self, now: Time) {
        let (faults, every) = (self.world.faults, self.world.poll.unwrap_or_default());
        self.next_poll = now + every;
        if self.happens(faults.failed_polls / 2.0 * every.div_duration_f64(OUTAGE)) {
            self.outage_ends = now + OUTAGE;
        }
        if now < self.outage_ends || self.happens(faults.failed_polls / 2.0) {
            return self.tell(now, Input::PollFailed);
        }
        let (waiting, in_flight) = (self.platform.waiting(), Some(self.platform.in_flight));
        let mut reading = Reading {
            as_of: now,
            waiting,
            in_flight,
            ..Reading::default()
        };
        if faults.stale_polls > 0.0 {
            self.recent_polls.retain(|old| old.as_of + LAG >= now);
            self.recent_polls.push_back(reading);
            if self.happens(faults.stale_polls) {
                reading = self.recent_polls[self.random.usize(..self.recent_polls.len())];
            }
            // A source states how stale it may be, not how stale it is.
            reading.as_of = now - LAG;
        }
        self.tell(now, Input::Reading(reading));
    }

    fn act(&mut self, now: Time, action: Action) {
        let throttled = ErrorClass::Throttled { retry_after: None };
        match action {
            Action::Launch(ids) => {
                for id in ids {
                    if self.happens(self.world.faults.throttled_calls) {
                        self.tell(now, Input::Launched(id, LaunchOutcome::Failed(throttled)));
                    } else if !self.platform.start_worker(now, Some(id)) {
                        self.tell(
                            now,
                            Input::Launched(id, LaunchOutcome::Failed(ErrorClass::AtCapacity)),
                        );
                    }
                }
            }
            Action::Stop(id) | Action::Abandon(id) => self.platform.stop_launch(now, id),
            Action::Resize(_) if self.happens(self.world.faults.throttled_calls) => {
                self.tell(now, Input::Resized(Err(throttled)))
            }
            Action::Resize(count) => {
                self.platform.resize(now, count);
                self.tell(now, Input::Resized(Ok(())));
            }
            Action::ReadFleet => {
                let fleet = FleetView {
                    count: self.platform.census().total(),
                    ..FleetView::default()
                };
                self.tell(now, Input::FleetRead(Ok(fleet)));
            }
            // The model has its readings once a poll, however much a policy would like more.
            Action::Poll => {}
            // Its workers have no names, and it has no restarts.
            Action::Adopt(_) | Action::Retire(_) | Action::Check { .. } | Action::Reply(..) => {}
        }
    }
}
