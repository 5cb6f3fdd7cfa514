//! Pools that cannot see their tasks in flight, or that see only rates and totals.

use super::*;

fn blind(workers: u32, adjust: impl FnOnce(&mut Settings)) -> Rig {
    let mut rig = Rig::unstarted(Model::Fleet, workers, |settings| {
        (settings.slots, settings.grace) = (4, secs(10.0));
        adjust(settings);
    });
    rig.backlog = Some((0, None));
    rig.decide();
    rig
}

impl Rig {
    fn waits(&mut self, tasks: u64) -> &mut Self {
        self.backlog = Some((tasks, None));
        self
    }
}

#[test]
fn a_task_that_comes_back_after_a_shrink_doubles_the_wait_until_it_ends() {
    for auto in [false, true] {
        let mut rig = blind(0, |settings| settings.auto = auto);
        let mut ran = Vec::new();
        for _ in 0..4 {
            let began = rig.waits(1).run(20.5).waits(0).seconds();
            while rig.run(1.0).cuts.len() == ran.len() {}
            ran.push(rig.seconds() - began);
            rig.run(10.0);
        }
        assert!(ran[0] >= 300.0 && ran[3] >= 2400.0, "{ran:?}");
        assert_eq!(rig.cuts, [Cut::InFlightUnknown; 4]);
    }
}

#[test]
fn a_shrink_that_nothing_follows_makes_the_next_one_quicker_again() {
    let mut rig = blind(0, |_| ());
    let mut lasts = |pause: f64| {
        let began = rig.run(pause).waits(1).run(20.5).waits(0).seconds();
        while rig.run(1.0).fleet > 0 {}
        ((rig.seconds() - began) / 300.0) as u32
    };
    assert_eq!([0.0, 10.0, 700.0].map(&mut lasts), [1, 2, 1]);
}

#[test]
fn figures_that_cannot_be_seen_are_called_unknown() {
    let mut rig = blind(0, |_| ());
    assert_eq!(
        rig.run(2.0).text(),
        "no task is waiting; those in flight cannot be seen"
    );
    rig.waits(1).run(20.5).waits(0).run(5.0);
    let known = rig.last().inputs.certainty;
    assert_eq!(
        (known.waiting, known.in_flight, known.task_time),
        (Certainty::Measured, Certainty::Unknown, Certainty::Unknown)
    );
    assert!(!rig.text().contains("can handle"), "{}", rig.text());
}

#[test]
fn running_totals_give_the_rate_and_the_task_time_with_no_events() {
    let mut rig = Rig::found(Model::Fleet, 40, |_| ());
    rig.flow = Some(6.0);
    let learned = rig.set(0, 30).run(300.0).last().inputs;
    assert!((5.7..6.3).contains(&learned.arrival_rate), "{learned:?}");
    assert!(
        (4.2..5.3).contains(&learned.task_time_seconds),
        "{learned:?}"
    );
    assert_eq!(learned.certainty.task_time, Certainty::Measured);
}

#[test]
fn a_total_that_starts_again_from_nothing_is_no_flood_of_tasks() {
    let mut rig = Rig::found(Model::Fleet, 1, |_| ());
    for total in [5_000_000, 5_000_001, 0, 2] {
        rig.more.added = Some(Flow::Total(total));
        rig.run(3.0);
    }
    assert_eq!(rig.last().arrivals, 3);
}

#[test]
fn behind_a_backlog_the_dispatch_rate_and_the_slots_give_the_task_time() {
    let mut rig = blind(5, |settings| settings.max = 5);
    (rig.more.added, rig.more.begun) = (Some(Flow::Rate(2.0)), Some(Flow::Rate(2.0)));
    let learned = rig.waits(50).run(300.0).last().inputs;
    assert!(
        (8.5..11.5).contains(&learned.task_time_seconds),
        "{learned:?}"
    );
    assert_eq!(learned.certainty.task_time, Certainty::Estimated);
}

/// The rates are a real Temporal server's, for 40 tasks in 8 s, and for 5 a second after one earlier task.
#[test]
fn the_rate_of_a_new_queue_is_not_taken_for_half_a_minute_of_tasks() {
    let burst = [0.0, 44.71, 5.62, 4.08, 2.7, 2.32, 1.85, 1.6, 1.0, 0.42, 0.0];
    let steady = [
        0.16, 0.0, 16.46, 4.26, 4.63, 4.55, 4.71, 5.13, 5.04, 5.0, 5.0,
    ];
    for (rates, tasks) in [(burst, 30..=55), (steady, 180..=225)] {
        let mut rig = blind(0, |_| ());
        for rate in rates {
            rig.more.added = Some(Flow::Rate(rate));
            rig.run(5.0);
        }
        assert!(tasks.contains(&rig.last().arrivals), "{:?}", rig.last());
    }
}

/// A real server's rate of workflows, and then its first of activities, once a worker had started.
#[test]
fn the_first_rate_of_activities_is_no_flood_however_long_the_first_worker_took() {
    for (workflow_readings, has_gap) in [(3, false), (3, true), (12, true)] {
        let mut rig = blind(0, |_| ());
        rig.staleness = secs(5.0);
        let workflows = [1.1, 1.0].into_iter().cycle().take(workflow_readings);
        let activities = [114.8, 1.1, 1.0, 1.1, 1.0, 1.1, 1.0];
        for rate in [0.0].into_iter().chain(workflows).chain(activities) {
            rig.more.added = None;
            rig.run((has_gap && rate > 100.0).into());
            rig.more.added = Some(Flow::Rate(rate));
            let seen = rig.run(6.0).last().inputs;
            assert!(
                seen.arrival_rate < 2.0,
                "{workflow_readings} {has_gap} {rate}: {seen:?}"
            );
        }
    }
}

/// The rates are a real server's. Its figures last 6 s, though it states 5, and three workers keep up.
#[test]
fn neither_a_young_rate_nor_one_that_comes_late_makes_tasks_seem_short() {
    for before in [0.0, 0.16] {
        let mut rig = blind(3, |settings| {
            (settings.task_time, settings.max) = (secs(2.0), 3)
        });
        rig.staleness = secs(5.0);
        for rate in [
            before, 8.42, 5.2, 4.94, 4.94, 4.89, 5.15, 5.01, 4.9, 5.1, 5.0,
        ] {
            (rig.more.added, rig.more.begun) = (Some(Flow::Rate(rate)), Some(Flow::Rate(rate)));
            let seen = rig.run(6.0).last().inputs;
            assert_eq!(seen.task_time_seconds, 2.0, "{:?}", rig.last());
        }
    }
}

#[test]
fn tasks_count_once_though_they_are_reported_late_and_a_purge_or_a_reset_is_forgotten() {
    let mut rig = blind(0, |_| ());
    for (seconds, begun, waiting, total) in [
        (1.0, 0, 0, 0),
        (1.0, 0, 40, 40),
        (1.0, 0, 28, 40),
        (1.0, 28, 0, 40),
        (1.0, 40, 0, 40),
        (1.0, 40, 100, 140),
        (31.0, 40, 0, 140),
        (1.0, 40, 3, 143),
        (1.0, 0, 3, 143),
        (1.0, 3, 2, 145),
    ] {
        rig.more.begun = Some(Flow::Total(begun));
        let arrivals = rig.waits(waiting).run(seconds).last().arrivals;
        assert_eq!(arrivals, total, "with {begun} begun and {waiting} waiting");
    }
}

/// The figures are a real Temporal server's: a young queue overstates its rate, and when workers come
/// up, each waiting workflow task turns into an activity, which is counted as added again.
#[test]
fn tasks_that_are_counted_as_added_but_not_as_begun_are_not_taken_to_have_finished() {
    let mut rig = blind(0, |settings| settings.auto = true);
    let readings = [
        (5, 3.9, 0.0),
        (17, 5.2, 0.0),
        (29, 2.4, 0.0),
        (41, 2.2, 0.0),
        (53, 17.0, 1.3),
        (60, 8.0, 0.9),
    ];
    for (waiting, added, begun) in readings {
        (rig.more.added, rig.more.begun) = (Some(Flow::Rate(added)), Some(Flow::Rate(begun)));
        let seen = rig.waits(waiting).run(6.0).last().inputs;
        assert!(seen.task_time_seconds >= 1.0, "{seen:?}");
    }
}

#[test]
fn no_worker_goes_while_a_lasting_backlog_could_use_it_however_short_tasks_are_thought() {
    let mut rig = blind(6, |settings| {
        (settings.task_time, settings.stabilization) = (secs(0.1), secs(30.0));
    });
    (rig.more.added, rig.more.begun) = (Some(Flow::Total(0)), Some(Flow::Total(0)));
    for second in 1..100 {
        rig.more.added = Some(Flow::Total(second));
        rig.waits(second + 30).run(1.0);
    }
    assert_eq!(
        rig.counts().into_iter().fold(6, u32::min),
        6,
        "{:?}",
        rig.calls
    );
}

#[test]
fn an_old_count_of_none_in_flight_does_not_cover_tasks_that_have_come_since() {
    let mut rig = Rig::found(Model::Fleet, 3, |settings| {
        (settings.slots, settings.stabilization) = (4, secs(30.0));
    });
    (rig.more.in_flight_age, rig.more.added) = (secs(60.0), Some(Flow::Total(0)));
    rig.run(25.0).more.added = Some(Flow::Total(2));
    assert_eq!(rig.run(55.0).calls, []);
    assert_eq!(rig.set(0, 2).run(420.0).calls, []);
}

#[test]
fn a_fleet_that_is_found_running_is_taken_to_be_busy_though_no_task_was_ever_seen() {
    for polls in [vec![secs(1.0)], vec![]] {
        let mut rig = blind(6, |settings| {
            (settings.auto, settings.polls) = (true, polls)
        });
        assert_eq!(rig.run(290.0).calls, []);
        assert_eq!(rig.run(20.0).counts(), [3]);
        assert_eq!(rig.cuts, [Cut::InFlightUnknown]);
    }
}

/// The figures are a real server's, which it keeps for 6 s. Its workers take 1 s to start, and tasks 2 s.
fn invoked_on_a_new_temporal_queue(readings: &[(f64, u64, f64, f64)]) -> Rig {
    let mut rig = Rig::new(Model::Invoke, |settings| {
        (settings.slots, settings.task_time) = (4, secs(2.0));
        settings.wait_target = secs(1.0);
    });
    rig.staleness = secs(5.0);
    for &(seconds, waiting, added, begun) in readings {
        (rig.more.added, rig.more.begun) = (Some(Flow::Rate(added)), Some(Flow::Rate(begun)));
        rig.waits(waiting).run(seconds);
    }
    rig
}

#[test]
fn a_young_dispatch_rate_that_rises_shows_that_the_first_worker_was_not_slow() {
    let readings = [
        (1.0, 0, 0.16, 0.16),
        (6.0, 3, 0.08, 0.08),
        (5.0, 27, 3.88, 1.64),
        (5.0, 0, 3.95, 4.24),
    ];
    let rig = invoked_on_a_new_temporal_queue(&readings);
    assert_eq!(rig.last().inputs.startup_seconds, 1.0);
}

#[test]
fn slots_that_a_young_rate_shows_to_turn_over_are_counted_on_though_no_task_is_timed() {
    let readings = [
        (1.0, 0, 0.16, 0.16),
        (2.0, 2, 0.16, 0.16),
        (5.0, 12, 14.3, 3.64),
        (5.0, 13, 6.03, 4.26),
    ];
    let rig = invoked_on_a_new_temporal_queue(&readings);
    let seen = rig.last().inputs;
    assert_eq!(rig.counts(), [1, 2, 2]);
    assert_eq!(
        (seen.task_time_seconds, seen.certainty.task_time),
        (2.0, Certainty::Unknown)
    );
}

#[test]
fn long_tasks_that_end_while_the_rate_is_young_seem_no_longer_for_it() {
    let mut rig = Rig::found(Model::Fleet, 1, |settings| settings.slots = 4);
    (rig.more.added, rig.more.begun) = (Some(Flow::Rate(0.0)), Some(Flow::Rate(0.0)));
    let before = rig.set(0, 4).run(60.0).last().inputs.task_time_seconds;
    (rig.more.added, rig.more.begun) = (Some(Flow::Rate(2.0)), Some(Flow::Rate(2.0)));
    let after = rig.set(0, 1).run(5.0).last().inputs.task_time_seconds;
    assert!(before > 50.0 && after == before, "{before} {after}");
}
