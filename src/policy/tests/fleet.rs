use super::*;

fn fleet(adjust: impl FnOnce(&mut Settings)) -> Rig {
    Rig::new(Model::Fleet, adjust)
}

/// One task of ten minutes to a worker, and no reserve, so that counts are easy to follow.
fn plain(settings: &mut Settings) {
    settings.task_time = secs(600.0);
    settings.warm_reserve = 0;
}

#[test]
fn a_match_failure_scales_out_at_once_and_in_one_step() {
    let mut rig = fleet(|settings| (settings.slots, settings.task_time) = (4, secs(60.0)));
    assert_eq!(
        rig.run(2.5).set(40, 0).miss(40).run(15.0).calls,
        [(2.5, 11, "scale_out")]
    );
}

#[test]
fn a_failure_inside_the_cooldown_is_deferred_not_dropped() {
    let mut rig = fleet(|settings| {
        plain(settings);
        settings.polls.clear();
    });
    assert_eq!(rig.run(1.0).miss(2).run(1.0).miss(3).code(), "deferred");
    assert_eq!(
        rig.run(10.0).calls,
        [(1.0, 2, "scale_out"), (6.0, 5, "scale_out")]
    );
}

#[test]
fn the_layers_add_up_and_are_rounded_and_clamped() {
    // 6 tasks a second of 2 s on 4 slots at 0.75 are 4 workers, and the reserve is 1.
    for (granularity, max, expected) in [(1, 100, 5), (4, 100, 8), (4, 7, 7)] {
        let mut rig = fleet(|settings| {
            (settings.slots, settings.task_time, settings.polls) = (4, secs(2.0), vec![]);
            (settings.granularity, settings.max) = (granularity, max);
        });
        for _ in 0..3500 {
            rig.tell(Input::Events(Events {
                matched: 1,
                ..Events::default()
            }))
            .run(0.17);
        }
        assert_eq!(rig.fleet, expected);
    }
}

#[test]
fn task_time_and_arrival_rate_are_learned() {
    let mut rig = Rig::found(Model::Fleet, 50, |_| ());
    for _ in 0..300 {
        rig.set(0, 50)
            .tell(Input::Events(Events {
                matched: 10,
                ..Events::default()
            }))
            .run(1.0);
    }
    let learned = rig.last().inputs;
    assert!(
        (4.0..5.5).contains(&learned.task_time_seconds),
        "{learned:?}"
    );
    assert!((9.0..11.0).contains(&learned.arrival_rate), "{learned:?}");
}

#[test]
fn start_up_time_is_learned_from_when_work_begins() {
    let mut rig = fleet(plain);
    rig.run(0.5).set(3, 0).run(45.0).set(0, 3).run(2.0);
    assert_eq!(rig.last().inputs.startup_seconds, 44.0);
    assert_eq!(rig.counts(), [3]);
}

#[test]
fn work_in_flight_keeps_its_workers_for_longer_than_every_window() {
    let mut rig = Rig::found(Model::Fleet, 3, |settings| settings.warm_reserve = 0);
    assert_eq!(rig.set(0, 3).run(3600.0).calls, []);
}

#[test]
fn a_shrink_waits_for_stabilization_and_a_rise_starts_it_again() {
    let mut rig = fleet(plain);
    rig.set(5, 0)
        .run(20.5)
        .set(0, 5)
        .run(10.0)
        .set(0, 0)
        .run(200.0);
    assert_eq!(rig.code(), "stabilizing");
    rig.set(0, 5).run(1.0).set(0, 0).run(1000.0);
    // The rise was at 232 s, and its tasks count as traffic for one interval more.
    let shrinks: Vec<_> = rig.calls[1..].iter().map(|call| call.0 - 232.0).collect();
    assert_eq!(shrinks, [300.0, 315.0]);
    assert_eq!((rig.fleet, rig.code()), (0, "idle"));
}

#[test]
fn a_shrink_waits_for_the_hold() {
    let mut rig = fleet(|settings| {
        plain(settings);
        settings.stabilization = secs(5.0);
    });
    assert_eq!(rig.set(5, 0).run(0.5).set(0, 0).run(40.0).code(), "holding");
    assert_eq!(
        rig.run(100.0).calls,
        [(0.0, 5, "scale_out"), (60.0, 0, "scale_in")]
    );
}

#[test]
fn long_tasks_spread_over_the_fleet_keep_it_until_drained_or_drain_ends() {
    let spread = |drain| {
        let mut rig = Rig::found(Model::Fleet, 5, |settings| {
            (settings.slots, settings.warm_reserve, settings.drain) = (5, 0, drain);
            settings.unset.drain = false;
        });
        assert_eq!(
            (rig.set(0, 5).run(340.0).fleet, rig.code()),
            (5, "draining")
        );
        rig
    };
    assert_eq!(
        spread(Drain::For(secs(45.0))).run(100.0).calls,
        [(345.0, 1, "drain_expired")]
    );
    let mut patient = spread(Drain::Forever);
    assert_eq!(patient.run(5000.0).calls, []);
    assert_eq!(patient.set(0, 0).run(1.0).calls, [(5341.0, 1, "scale_in")]);
}

#[test]
fn a_source_that_fails_keeps_the_count_and_so_does_one_of_two() {
    for (backlog, sources) in [(None, 1), (Some((0, Some(0))), 2)] {
        let mut rig = Rig::found(Model::Fleet, 8, |settings| {
            plain(settings);
            settings.polls = vec![secs(1.0); sources];
        });
        rig.backlog = backlog;
        assert_eq!(
            (rig.run(3600.0).fleet, rig.code(), rig.degraded()),
            (8, "backlog_unknown", true)
        );

        rig.second = Some(Reading {
            in_flight: Some(0),
            ..Reading::default()
        });
        assert_eq!(
            rig.set(0, 0).run(290.0).fleet,
            8,
            "time without a reading is not time spent low"
        );
        assert_eq!(rig.run(20.0).fleet, 0);
    }
}

#[test]
fn one_source_of_two_can_still_scale_out() {
    let mut rig = fleet(|settings| {
        plain(settings);
        settings.polls.push(secs(1.0));
    });
    assert_eq!(rig.set(6, 0).run(10.0).counts(), [6]);
}

#[test]
fn the_fallback_is_a_floor_once_more_polls_than_it_names_have_failed() {
    let mut rig = fleet(|settings| settings.fallback = Some(Fallback { after: 3, count: 2 }));
    rig.backlog = None;
    assert_eq!(rig.run(600.0).calls, [(3.0, 2, "fallback")]);
    assert_eq!(rig.code(), "fallback");
}

#[test]
fn bursts_that_recur_inside_the_window_cause_one_scale_out_and_no_drop() {
    let mut rig =
        fleet(|settings| (settings.task_time, settings.stabilization) = (secs(30.0), secs(600.0)));
    rig.set(20, 0).run(20.5);
    for _ in 0..8 {
        rig.set(0, 20)
            .run(30.0)
            .set(0, 0)
            .run(389.0)
            .set(20, 0)
            .run(1.0);
    }
    assert_eq!(rig.counts(), [21]);
}

#[test]
fn a_count_that_someone_else_changed_is_corrected_on_read_back() {
    let mut rig = fleet(|settings| (settings.min, settings.initial) = (3, 3));
    rig.run(5.0).fleet = 9;
    rig.run(15.0).fleet = 0;
    assert_eq!(
        rig.run(15.0).calls,
        [
            (0.0, 3, "initial"),
            (16.0, 3, "correct"),
            (32.0, 3, "correct")
        ]
    );
}

#[test]
fn a_failed_write_of_any_class_is_tried_again_with_growing_waits() {
    use ErrorClass::*;
    for class in [
        Throttled { retry_after: None },
        Conflict,
        Transient,
        Permanent,
        OutcomeUnknown,
    ] {
        let mut rig = fleet(plain);
        rig.refusals.extend([class; 4]);
        assert!(rig.set(2, 0).run(0.01).degraded());
        assert_eq!(
            (rig.run(80.0).set(0, 2).run(10.0).counts(), rig.degraded()),
            (vec![2; 5], false),
            "{class:?}"
        );
        assert!(
            rig.calls[4].0 - rig.calls[3].0 > 2.0 * rig.calls[1].0,
            "{:?}",
            rig.calls
        );
    }
}

#[test]
fn a_ceiling_is_found_by_halving_and_probed_later() {
    let mut rig = fleet(plain);
    rig.limit = 7;
    rig.set(20, 0).run(15.0);
    assert_eq!(
        (rig.fleet, rig.last().ceiling, rig.code()),
        (7, 7, "at_ceiling"),
        "{:?}",
        rig.calls
    );
    rig.limit = 100;
    for _ in 0..90 {
        let busy = rig.last().workers.ready.into();
        rig.set(20 - busy, busy).run(1.0);
    }
    assert_eq!(rig.fleet, 20);
}

#[test]
fn a_fleet_found_above_max_is_cut_to_it_and_initial_fades_to_min() {
    assert_eq!(
        Rig::found(Model::Fleet, 500, plain).run(0.0).calls,
        [(0.0, 100, "at_max")]
    );
    let mut rig = fleet(|settings| (settings.min, settings.initial) = (1, 4));
    assert_eq!(
        rig.run(1000.0).calls,
        [(0.0, 4, "initial"), (300.0, 1, "scale_in")]
    );
    assert_eq!(rig.code(), "at_min");
}

#[test]
fn growth_stops_when_more_workers_do_not_raise_throughput() {
    // 10 tasks a second come and 5 go. In one case slots sit idle; in the other the source cannot tell.
    for in_flight in [Some(5), None] {
        let mut rig = fleet(|settings| (settings.max, settings.startup) = (1000, secs(2.0)));
        for second in 1..=600 {
            rig.backlog = Some((second * 5, in_flight));
            rig.miss(10).run(1.0);
        }
        assert_eq!(rig.code(), "rate_limited", "{in_flight:?}");
        assert!(rig.fleet < 300, "{in_flight:?}: {:?}", rig.calls);
    }
}

#[test]
fn an_empty_backlog_with_a_dispatch_rate_is_not_idle() {
    let mut rig = Rig::found(Model::Fleet, 8, |_| ());
    (rig.backlog, rig.more.begun) = (Some((0, None)), Some(Flow::Rate(5.0)));
    assert!(rig.run(3600.0).fleet >= 7, "{:?}", rig.calls);
}

#[test]
fn a_sender_that_reports_every_task_as_a_failure_does_not_ratchet_the_fleet_up() {
    let mut polled = fleet(|settings| settings.slots = 4);
    let mut unpolled = fleet(|settings| (settings.slots, settings.polls) = (4, vec![]));
    for _ in 0..50 {
        polled.miss(1).run(2.0);
        unpolled.miss(4).run(420.0 / 2.0);
    }
    assert_eq!((polled.counts(), unpolled.counts()), (vec![2], vec![2]));
}

#[test]
fn with_no_source_failures_that_go_on_are_believed_over_the_task_time() {
    let mut rig = fleet(|settings| (settings.slots, settings.polls) = (4, vec![]));
    for _ in 0..100 {
        rig.miss(1).run(2.0);
    }
    assert_eq!(rig.counts(), [2, 4, 6, 8]);
}

#[test]
fn a_scale_in_that_was_throttled_waits_again_for_work_that_has_come_since() {
    let mut rig = Rig::found(Model::Fleet, 5, |settings| {
        (
            settings.slots,
            settings.min,
            settings.warm_reserve,
            settings.drain,
        ) = (5, 1, 0, Drain::Forever);
    });
    rig.refusals.push_back(ErrorClass::Throttled {
        retry_after: Some(secs(10.0)),
    });
    assert_eq!(
        (rig.run(302.0).set(0, 5).run(600.0).fleet, rig.code()),
        (5, "draining")
    );
    assert_eq!(rig.set(0, 0).run(1.0).fleet, 1);
}

#[test]
fn auto_tuning_counts_the_tasks_that_were_waiting_before_the_pool_began_once() {
    let mut rig = Rig::unstarted(Model::Fleet, 0, |settings| settings.auto = true);
    rig.set(60, 0).decide();
    rig.run(5.0).restart(Model::Fleet, 1.0).run(5.0);
    let saved = serde_json::json!(rig.strategy.save(rig.now));
    assert_eq!(
        saved["fleet"]["auto"]["tasks"].as_f64().unwrap().round(),
        60.0
    );
}
