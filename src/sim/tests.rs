use std::time::Duration;

use super::engine::{Policy, simulate};
use super::muster::Muster;
use super::platform::Census;
use super::*;
use crate::policy::{Action, Adaptable, Input, Model, Time};

/// Resizes or launches at set seconds.
struct Script(Vec<(u64, Action)>);

impl Policy for Script {
    fn observe(&mut self, _: Time, _: Input) {}

    fn decide(&mut self, now: Time, _: Census) -> (Vec<Action>, Time) {
        let due = self
            .0
            .extract_if(.., |(at, _)| Time::ORIGIN + Duration::from_secs(*at) <= now);
        (due.map(|(_, action)| action).collect(), Time::NEVER)
    }
}

fn scripted(model: Model, tasks: &[(f64, f64)], script: &[(u64, Action)]) -> Results {
    let tasks: Vec<_> = tasks
        .iter()
        .map(|&(at, duration)| Task { at, duration })
        .collect();
    simulate(
        &World::benchmark(model).0,
        &tasks,
        &mut Script(script.into()),
    )
}

#[test]
fn a_worker_is_billed_from_its_request_and_a_fifth_task_waits_for_a_slot() {
    let run = scripted(Model::Fleet, &[(18.0, 10.0); 5], &[(0, Action::Resize(1))]);
    assert_eq!((run.wait_p50, run.wait_max, run.late), (2.0, 12.0, 0.2));
    assert_eq!((run.worker_seconds, run.cost), (40.0, 3.2));
    assert!((run.score - 9.6).abs() < 1e-9);
}

#[test]
fn a_shrink_cancels_starting_workers_first_and_kills_what_outlasts_the_grace() {
    let script =
        [(0, 1), (25, 2), (30, 1), (40, 0), (60, 1)].map(|(at, count)| (at, Action::Resize(count)));
    let run = scripted(Model::Fleet, &[(20.0, 25.0), (20.0, 50.0)], &script);
    // The first worker runs from 0 to 50, the second from 25 to 30, and the third from 60 to 130.
    assert_eq!(
        (run.killed, run.wait_max, run.worker_seconds),
        (1, 60.0, 125.0)
    );
}

#[test]
fn a_launched_worker_leaves_after_five_idle_seconds_and_a_hopeless_run_is_given_up() {
    let run = scripted(
        Model::Invoke,
        &[(0.0, 2.0), (7.5, 1.0), (20.0, 1.0)],
        &[(0, Action::Launch(0..1))],
    );
    assert_eq!((run.worker_seconds, run.unfinished), (13.5, 1));
}

/// Muster, with what must always hold checked at each of its decisions.
struct Watched {
    muster: Muster,
    settings: Settings,
    desired: u32,
    last_rise: Time,
    blind: bool,
    waiting: bool,
    /// Since when tasks have been seen waiting with no worker starting or ready.
    starved_since: Option<Time>,
}

impl Policy for Watched {
    fn observe(&mut self, now: Time, input: Input) {
        match input {
            Input::Reading(reading) => (self.blind, self.waiting) = (false, reading.waiting > 0),
            Input::PollFailed => (self.blind, self.waiting) = (true, false),
            _ => {}
        }
        self.muster.observe(now, input);
    }

    fn decide(&mut self, now: Time, workers: Census) -> (Vec<Action>, Time) {
        let decision = self.muster.0.decide(now);
        let mut count = workers.total();
        for action in &decision.actions {
            match *action {
                Action::Launch(ref ids) => count += ids.clone().count() as u32,
                Action::Resize(to) => {
                    assert!(
                        to >= count || !self.blind,
                        "a shrink on unknown data at {now:?}"
                    );
                    assert!(to >= self.settings.min, "below min at {now:?}");
                    count = to;
                }
                _ => {}
            }
        }
        assert!(count <= self.settings.max, "above max at {now:?}");
        assert!(
            decision.next > now,
            "a deadline that is not ahead at {now:?}"
        );

        if let Some(hold) = self.settings.hold {
            let shrinks = decision.desired < self.desired;
            assert!(
                !shrinks || now >= self.last_rise + hold,
                "a shrink inside the hold at {now:?}"
            );
            self.last_rise = if decision.desired > self.desired {
                now
            } else {
                self.last_rise
            };
            self.desired = decision.desired;
        }
        self.starved_since =
            (self.waiting && count == 0).then(|| self.starved_since.unwrap_or(now));
        let starved = self
            .starved_since
            .map_or(Duration::ZERO, |since| now.since(since));
        assert!(
            starved < Duration::from_secs(120),
            "waiting work has no worker at {now:?}"
        );
        (decision.actions, decision.next)
    }
}

#[test]
fn every_task_is_done_and_the_invariants_hold_through_every_fault() {
    let none = Faults::default();
    let all = Faults {
        lost_events: 0.2,
        repeated_events: 0.2,
        late_events: 0.2,
        stale_polls: 0.3,
        failed_polls: 0.2,
        throttled_calls: 0.2,
        crashing_workers: 0.1,
    };
    let faults = [
        Faults {
            lost_events: 0.5,
            ..none
        },
        Faults {
            repeated_events: 0.5,
            ..none
        },
        Faults {
            late_events: 0.5,
            ..none
        },
        Faults {
            stale_polls: 0.8,
            ..none
        },
        Faults {
            failed_polls: 0.4,
            ..none
        },
        Faults {
            throttled_calls: 0.5,
            ..none
        },
        Faults {
            crashing_workers: 0.3,
            ..none
        },
        all,
    ];
    let loads = [
        Workload::Burst,
        Workload::Periodic,
        Workload::Sparse,
        Workload::LongTasks,
        Workload::Steady,
    ];
    let events = [
        Announced::All,
        Announced::Enqueued,
        Announced::MatchFailures,
        Announced::Nothing,
    ];
    for seed in 0..40 {
        let mut tasks = loads[seed % loads.len()].tasks(seed as u64, None);
        tasks.retain(|task| task.at < 1900.0);
        tasks.truncate(3000);
        for (model, auto) in [
            (Model::Invoke, None),
            (Model::Fleet, None),
            (
                Model::Fleet,
                Some(Adaptable {
                    hold: false,
                    ..Adaptable::ALL
                }),
            ),
        ] {
            let (world, settings) = World::benchmark(model);
            let (min, max) = (seed as u32 % 3 / 2, [6, 200][seed % 2]);
            let hold = (model == Model::Fleet).then_some(Duration::from_secs(60));
            let settings = Settings {
                min,
                initial: min,
                max,
                auto,
                hold,
                ..settings
            };
            let world = World {
                faults: faults[seed % faults.len()],
                events: events[seed / 10],
                seed: seed as u64,
                ..world
            };
            let mut watched = Watched {
                muster: Muster::new(&world, &settings),
                settings,
                desired: 0,
                last_rise: Time::ORIGIN,
                blind: true,
                waiting: false,
                starved_since: None,
            };
            let run = simulate(&world, &tasks, &mut watched);
            assert_eq!(run.unfinished, 0, "{world:?}");
            assert_eq!(
                run,
                run_muster(&world, &tasks, &watched.settings),
                "the same seed gives the same run"
            );
        }
    }
}

fn auto_and_fixed(workload: Workload, adjust: impl Fn(&mut Adaptable)) -> [Results; 2] {
    let (world, settings) = World::benchmark(Model::Fleet);
    let mut keys = Adaptable::ALL;
    adjust(&mut keys);
    [Some(keys), None].map(|auto| {
        run_muster(
            &world,
            &workload.tasks(5, None),
            &Settings {
                auto,
                ..settings.clone()
            },
        )
    })
}

#[test]
fn auto_tuning_meets_recurring_bursts_with_ready_workers_and_idles_between_them() {
    let [auto, fixed] = auto_and_fixed(Workload::Periodic, |_| ());
    assert!(
        auto.late < 0.1 && fixed.late > 0.3 && auto.cost < fixed.cost / 2.0,
        "{} {}",
        auto.score,
        fixed.score
    );
}

#[test]
fn auto_tuning_keeps_a_worker_that_is_needed_again_often_enough() {
    let [auto, fixed] = auto_and_fixed(Workload::Sparse, |_| ());
    assert!(
        auto.late < fixed.late / 3.0 && auto.cost < fixed.cost,
        "{} {}",
        auto.score,
        fixed.score
    );
}

#[test]
fn auto_tuning_changes_nothing_once_every_key_is_set() {
    let none = Adaptable {
        utilization: false,
        warm_reserve: false,
        stabilization: false,
        hold: false,
        drain: false,
    };
    let [auto, fixed] = auto_and_fixed(Workload::Periodic, |keys| *keys = none);
    assert_eq!(auto, fixed);
}

#[test]
fn auto_tuning_does_not_wait_through_hours_of_silence_for_the_next_spike() {
    let [auto, fixed] = auto_and_fixed(Workload::Spikes, |_| ());
    assert!(auto.score < fixed.score, "{} {}", auto.score, fixed.score);
}
