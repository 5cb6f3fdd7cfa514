use super::*;

fn pool(adjust: impl FnOnce(&mut Settings)) -> Rig {
    Rig::new(Model::Invoke, adjust)
}

fn long_tasks(settings: &mut Settings) {
    settings.slots = 4;
    settings.task_time = secs(60.0);
}

fn no_source(settings: &mut Settings) {
    long_tasks(settings);
    settings.polls.clear();
}

#[test]
fn forty_failures_and_a_backlog_of_the_same_forty_launch_ten_however_they_come() {
    for poll in [0.02, 0.25, 1.0, 5.0] {
        for in_flight in [Some(0), None] {
            for (head_start, staleness) in [(0.0, 0.0), (6.0, 0.0), (0.0, 5.0), (6.0, 5.0)] {
                let mut rig = pool(|settings| {
                    long_tasks(settings);
                    settings.polls = vec![secs(poll)];
                });
                rig.staleness = secs(staleness);
                rig.backlog = Some((0, in_flight));
                rig.run(0.01).backlog = Some((40, in_flight));
                rig.run(head_start);
                for _ in 0..40 {
                    rig.miss(1).run(0.001);
                }
                rig.run(9.0);
                assert_eq!(
                    rig.launched(),
                    10,
                    "{poll} {in_flight:?} {head_start} {staleness}: {:?}",
                    rig.calls
                );
            }
        }
    }
}

#[test]
fn from_zero_the_first_launch_leaves_at_once() {
    assert_eq!(pool(|_| ()).miss(1).calls, [(0.0, 1, "launch")]);
}

#[test]
fn short_tasks_take_turns_on_a_slot_within_the_wait_target() {
    let mut rig = pool(|settings| settings.slots = 4);
    assert_eq!(rig.set(40, 0).miss(40).launched(), 4);
    rig.run(0.5)
        .set(24, 16)
        .run(1.0)
        .set(8, 16)
        .run(1.0)
        .set(0, 8)
        .run(1.0)
        .set(0, 0)
        .run(5.0);
    assert_eq!(rig.launched(), 4, "{:?}", rig.calls);
}

#[test]
fn tasks_that_turn_out_long_get_a_slot_each() {
    let mut rig = pool(|settings| settings.slots = 4);
    rig.set(40, 0).miss(40).run(0.5).set(24, 16).run(4.0);
    assert_eq!(rig.launched(), 10, "{:?}", rig.calls);
}

#[test]
fn one_busy_worker_and_one_waiting_task_launch_one_now() {
    for in_flight in [Some(1), None] {
        let mut rig = pool(|_| ());
        rig.backlog = Some((1, in_flight.map(|_| 0)));
        rig.run(0.5).backlog = Some((0, in_flight));
        rig.run(2.0).backlog = Some((1, in_flight));
        assert_eq!(
            rig.run(0.5).calls,
            [(0.0, 1, "launch"), (3.0, 1, "launch")],
            "{in_flight:?}"
        );
    }
}

#[test]
fn slow_starters_are_counted_and_those_that_never_come_up_are_replaced() {
    let mut rig = pool(|settings| {
        settings.startup = secs(60.0);
        settings.polls = vec![secs(5.0)];
    });
    assert_eq!(rig.set(3, 0).run(62.0).counts(), [3]);
    assert_eq!(rig.set(1, 2).run(200.0).counts()[..2], [3, 1]);
    assert_eq!(rig.calls[1].2, "stalled");
    assert!(rig.degraded());
}

#[test]
fn a_pool_at_max_whose_workers_take_nothing_stops_them_to_make_room() {
    let mut rig = pool(|settings| settings.max = 2);
    rig.set(50, 0).run(20.0);
    assert_eq!((rig.counts(), rig.live.len()), (vec![2, 1], 1));
}

#[test]
fn busy_workers_at_max_are_left_alone_however_long_their_tasks_take() {
    let mut rig = pool(|settings| settings.max = 2);
    rig.set(50, 0).run(0.5).set(48, 2).run(3000.0);
    assert_eq!((rig.launched(), rig.code()), (2, "at_max"));
}

#[test]
fn a_worker_is_replaced_before_its_time_limit_only_if_work_remains() {
    for (in_flight, calls) in [
        (4, vec![(0.0, 1, "launch"), (59.0, 1, "replace")]),
        (0, vec![(0.0, 1, "launch")]),
    ] {
        let mut rig = pool(long_tasks);
        rig.tell(Input::Limits {
            lifetime: Some(secs(60.0)),
            workers: None,
        });
        rig.set(4, 0)
            .run(0.5)
            .set(0, 4)
            .run(10.0)
            .set(0, in_flight)
            .run(50.0);
        assert_eq!(rig.calls, calls);
    }
}

#[test]
fn workers_that_die_at_once_cause_back_off() {
    for outcome in [LaunchOutcome::Crashed, LaunchOutcome::Finished] {
        let mut rig = pool(long_tasks);
        rig.instant = Some(outcome);
        rig.set(40, 0).run(600.0);
        assert!(
            (25..60).contains(&rig.launched()),
            "{outcome:?}: {:?}",
            rig.calls
        );
        assert!(rig.degraded());
        assert_eq!(rig.code(), "workers_dying");

        rig.instant = None;
        while rig.live.is_empty() {
            rig.run(1.0);
        }
        rig.set(36, 4).run(7.0);
        assert_eq!((rig.live.len(), rig.degraded()), (10, false));
    }
}

#[test]
fn workers_that_clear_the_queue_quickly_are_not_relaunched_on_the_old_reading() {
    let mut rig = pool(|settings| settings.slots = 4);
    rig.set(40, 0).run(0.2).set(0, 0);
    while !rig.live.is_empty() {
        rig.end(LaunchOutcome::Finished);
    }
    assert_eq!(
        (rig.run(10.0).launched(), rig.code(), rig.degraded()),
        (4, "idle", false)
    );
}

#[test]
fn a_throttled_launch_waits_as_long_as_it_was_told() {
    let mut rig = pool(no_source);
    rig.refusals.push_back(ErrorClass::Throttled {
        retry_after: Some(secs(7.0)),
    });
    assert_eq!(rig.miss(1).code(), "provider_backoff");
    assert_eq!(
        rig.run(30.0).calls,
        [(0.0, 1, "launch"), (7.0, 1, "launch")]
    );
    assert!(!rig.degraded());
}

#[test]
fn a_ceiling_is_learned_from_the_whole_batch_and_probed_later() {
    let mut rig = pool(|settings| settings.task_time = secs(600.0));
    rig.limit = 13;
    rig.set(10, 0)
        .run(0.5)
        .set(0, 10)
        .run(2.0)
        .set(5, 10)
        .run(0.5)
        .set(2, 13)
        .run(20.0);
    assert_eq!(
        (rig.counts(), rig.last().ceiling, rig.code()),
        (vec![10, 5], 13, "at_ceiling")
    );
    rig.limit = 100;
    assert_eq!(rig.run(20.0).live.len(), 15);
}

#[test]
fn a_launch_with_an_unknown_outcome_counts_towards_max_but_cannot_starve_the_queue() {
    let mut rig = pool(|settings| {
        no_source(settings);
        settings.max = 1;
    });
    rig.refusals.push_back(ErrorClass::OutcomeUnknown);
    assert_eq!(rig.miss(1).run(10.0).launched(), 1);
    assert_eq!(rig.run(120.0).launched(), 2);
}

#[test]
fn a_detached_worker_that_was_idle_when_a_task_found_nobody_has_left() {
    let mut rig = pool(|settings| settings.max = 1);
    rig.instant = Some(LaunchOutcome::Detached);
    rig.set(1, 0)
        .run(0.5)
        .set(0, 1)
        .run(1.0)
        .set(0, 0)
        .run(30.0);
    assert_eq!(
        rig.set(1, 0).miss(1).calls,
        [(0.0, 1, "launch"), (31.5, 1, "launch")]
    );
}

#[test]
fn work_in_flight_with_nobody_alive_wakes_one_worker() {
    assert_eq!(
        pool(|_| ()).set(0, 3).run(60.0).calls,
        [(0.0, 1, "orphaned_work")]
    );
}

#[test]
fn min_is_kept_initial_is_launched_once_and_neither_storms() {
    let mut rig = pool(|settings| (settings.min, settings.initial) = (1, 3));
    rig.run(10.0)
        .end(LaunchOutcome::Finished)
        .end(LaunchOutcome::Finished);
    assert_eq!(rig.calls, [(0.0, 3, "initial")]);
    assert_eq!(
        rig.end(LaunchOutcome::Finished).calls[1],
        (10.0, 1, "at_min")
    );

    rig.instant = Some(LaunchOutcome::Finished);
    assert!(
        rig.end(LaunchOutcome::Finished).run(600.0).launched() < 40,
        "{:?}",
        rig.calls
    );
}

#[test]
fn events_alone_size_a_pool_and_enqueued_tasks_use_free_slots_first() {
    let mut rig = pool(no_source);
    let enqueue = |enqueued| {
        Input::Events(Events {
            enqueued,
            ..Events::default()
        })
    };
    assert_eq!(rig.tell(enqueue(6)).run(5.0).tell(enqueue(2)).launched(), 2);
    assert_eq!(rig.run(5.0).tell(enqueue(1)).launched(), 3);
    assert_eq!(
        rig.run(5.0).miss(1).launched(),
        4,
        "a match failure is believed over the ledger"
    );
    assert_eq!(rig.run(300.0).code(), "idle");
}

#[test]
fn with_no_source_a_crashed_workers_tasks_get_another() {
    let mut rig = pool(no_source);
    assert_eq!(
        rig.miss(4)
            .run(20.0)
            .end(LaunchOutcome::Crashed)
            .run(1.0)
            .launched(),
        2
    );
    assert_eq!(
        rig.run(20.0)
            .end(LaunchOutcome::Finished)
            .run(100.0)
            .launched(),
        2
    );
}

#[test]
fn a_stale_reading_does_not_count_tasks_that_workers_have_taken_since() {
    let mut rig = pool(long_tasks);
    rig.staleness = secs(5.0);
    rig.backlog = Some((40, None));
    rig.run(5.5).backlog = Some((0, None));
    assert_eq!(rig.run(10.0).counts(), [10]);
}

#[test]
fn a_queue_that_limits_its_own_rate_stops_growth_and_the_pool_says_why() {
    let mut rig = pool(|_| ());
    for second in 1..=100 {
        rig.set(second * 2, 2.min(second - 1)).run(1.0);
    }
    assert_eq!(rig.code(), "rate_limited");
    assert!(rig.launched() < 25, "{:?}", rig.calls);
}

#[test]
fn failed_polls_bring_the_fallback_and_events_still_work() {
    let mut rig = pool(|settings| settings.fallback = Some(Fallback { after: 3, count: 2 }));
    rig.backlog = None;
    assert_eq!(
        (rig.run(2.5).launched(), rig.code()),
        (0, "backlog_unknown")
    );
    assert_eq!(rig.run(1.0).calls, [(3.0, 2, "fallback")]);
    assert!(rig.run(10.0).miss(30).launched() > 2);
}

#[test]
fn a_task_due_in_twenty_seconds_wakes_a_worker_in_time_and_one_due_tomorrow_does_not() {
    for (due, calls) in [(20.0, vec![(17.0, 1, "due_soon")]), (86_400.0, vec![])] {
        let mut rig = pool(|_| ());
        rig.more.next_due = Some(rig.now + secs(due));
        assert_eq!(rig.run(20.0).calls, calls);
    }
}

#[test]
fn a_queue_that_reports_its_rate_limit_gets_no_more_workers() {
    let mut rig = pool(long_tasks);
    rig.more.rate_limited = true;
    assert_eq!(rig.set(8, 0).run(1.5).set(400, 4).run(30.0).counts(), [1]);
    assert_eq!(rig.code(), "rate_limited");
    rig.more.rate_limited = false;
    assert_eq!(rig.run(1.0).launched(), 100);
}

#[test]
fn work_in_flight_that_no_worker_picks_up_is_tried_rarely_and_delays_nothing_else() {
    let mut rig = pool(long_tasks);
    rig.instant = Some(LaunchOutcome::Finished);
    assert!(rig.set(0, 1).run(600.0).launched() < 9, "{:?}", rig.calls);
    rig.instant = None;
    assert_eq!(rig.set(40, 1).miss(40).live.len(), 10);
}

#[test]
fn a_match_failure_beside_slots_that_a_fresh_reading_shows_free_asks_for_a_poll() {
    let mut rig = pool(long_tasks);
    rig.set(1, 0).miss(1).run(0.5).set(0, 1).run(20.0);
    assert_eq!(rig.miss(1).last().actions, [Action::Poll]);
}

#[test]
fn workers_that_were_only_slow_are_reinstated() {
    let mut rig = pool(long_tasks);
    rig.set(4, 0).run(16.5).set(0, 8).run(1.0);
    assert_eq!(
        rig.last().workers,
        Workers {
            starting: 0,
            ready: 2,
            draining: 0
        }
    );
}

#[test]
fn with_no_source_a_launch_that_never_answers_is_made_again() {
    let mut rig = pool(|settings| settings.polls.clear());
    rig.tell(Input::Limits {
        lifetime: Some(secs(3.0)),
        workers: None,
    });
    assert_eq!(
        rig.miss(1).run(40.0).calls,
        [(0.0, 1, "launch"), (34.0, 1, "launch")]
    );
}

#[test]
fn a_backlog_that_drains_at_its_own_pace_never_gets_more_slots_than_it_had_tasks() {
    let mut rig = pool(|settings| settings.max = 5000);
    for second in 0..12 {
        rig.backlog = Some((400 - 4 * second, None));
        rig.run(1.0);
    }
    assert!(rig.launched() <= 400, "{:?}", rig.calls);
}

/// Each row is a real Temporal server's: from which second, tasks waiting, and the rates added and begun.
/// Tasks of 2 s came at 5 a second, and three workers of 4 slots kept up.
#[test]
fn steady_load_on_a_new_temporal_queue_gets_the_workers_that_it_needs_and_no_more() {
    let readings = [
        (0.0, 0, 0.16, 0.16),
        (0.8, 2, 0.16, 0.16),
        (1.8, 0, 0.16, 0.16),
        (3.8, 3, 4.7, 3.54),
        (9.8, 0, 4.14, 3.76),
        (15.8, 0, 4.2, 3.95),
        (21.8, 0, 4.44, 4.36),
        (27.8, 0, 5.04, 5.03),
        (33.8, 0, 5.05, 5.08),
    ];
    for announced in [true, false] {
        let mut rig = Rig::new(Model::Invoke, |settings| {
            (settings.slots, settings.task_time, settings.wait_target) = (4, secs(2.0), secs(1.0));
        });
        rig.staleness = secs(5.0);
        while rig.seconds() < 40.0 {
            let shown = readings.iter().rfind(|row| row.0 <= rig.seconds());
            let &(_, waiting, added, begun) = shown.unwrap();
            rig.backlog = Some((waiting, None));
            (rig.more.added, rig.more.begun) = (Some(Flow::Rate(added)), Some(Flow::Rate(begun)));
            if announced {
                let (enqueued, none) = (1, Events::default());
                rig.tell(Input::Events(Events { enqueued, ..none }));
            }
            rig.run(0.2);
        }
        let learned = rig.last().inputs;
        assert!(learned.startup_seconds < 4.0, "{learned:?}");
        assert!(!announced || rig.launched() == 3, "{:?}", rig.calls);
    }
}
