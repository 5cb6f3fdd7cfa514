//! Readiness, liveness and draining.

use super::*;

/// Workers of 4 slots with these loads, in a pool that wants to shrink after 10 s.
fn loaded(loads: &[u32], adjust: impl FnOnce(&mut Settings)) -> Rig {
    let mut rig = Rig::named(loads.len() as u32, |settings| {
        (settings.slots, settings.stabilization, settings.hold) = (4, secs(10.0), Some(secs(0.0)));
        adjust(settings);
    });
    for (index, &busy) in loads.iter().enumerate() {
        rig.says(&format!("w{}", index + 1), Some(busy), &[]);
    }
    rig
}

fn checked(settings: &mut Settings) {
    let networks = vec!["10.0.0.0/8".parse().unwrap()];
    settings.health = Some(Health {
        path: None,
        every: secs(2.0),
        timeout: secs(1.0),
        misses: 3,
        networks,
    });
}

#[test]
fn a_worker_is_ready_by_heartbeat_or_by_check_or_else_after_the_start_up_time() {
    let start = |adjust: fn(&mut Settings)| {
        let mut rig = Rig::named(0, adjust);
        rig.sick.insert("w1".into());
        rig.ask(Request::Override(Some(Override {
            count: Some(1),
            until: None,
        })));
        rig
    };
    let mut plain = start(|_| ());
    assert_eq!(
        [19.0, 1.0].map(|seconds| plain.run(seconds).last().workers.ready),
        [0, 1]
    );

    let mut beating = start(|settings| settings.heartbeat.expected = true);
    assert_eq!(beating.run(30.0).last().workers.ready, 0);
    assert_eq!(beating.says("w1", None, &[]).last().workers.ready, 1);
    assert_eq!(beating.last().inputs.startup_seconds, 30.0);

    let mut probed = start(checked);
    assert_eq!(probed.run(30.0).last().workers.ready, 0);
    probed.sick.clear();
    assert_eq!(probed.run(0.1).last().workers.ready, 1);
}

#[test]
fn a_worker_that_misses_heartbeats_or_checks_or_whose_uptime_stops_is_replaced() {
    let harms: [fn(&mut Rig); 3] = [
        |rig| drop(rig.beats.remove("w2")),
        |rig| _ = rig.sick.insert("w2".into()),
        |rig| _ = rig.says("w2", Some(1), &[("uptime", 7.0)]),
    ];
    for harm in harms {
        let mut rig = loaded(&[1, 1, 1], |settings| {
            settings.min = 3;
            checked(settings);
        });
        harm(rig.run(10.0));
        assert_eq!(rig.run(2.5).workers(), ["w1", "w2", "w3"]);
        assert_eq!(rig.run(4.0).workers(), ["w1", "w3", "w4"]);
        assert_eq!(rig.calls[0].2, "dead_workers");
    }
}

#[test]
fn a_worker_that_never_shows_itself_ready_is_replaced() {
    let mut rig = Rig::named(0, |settings| {
        (settings.min, settings.heartbeat.expected) = (1, true)
    });
    assert_eq!(rig.run(59.0).workers(), ["w1"]);
    assert_eq!(rig.run(2.0).workers(), ["w2"]);
}

#[test]
fn a_dead_worker_that_cannot_be_stopped_is_made_up_for() {
    let mut rig = Rig::found(Model::Fleet, 2, |settings| {
        (settings.min, settings.heartbeat.every) = (2, secs(1.0))
    });
    rig.says("a", Some(0), &[])
        .says("b", Some(0), &[])
        .run(5.0)
        .beats
        .remove("b");
    assert_eq!(
        rig.run(20.0).says("c", Some(0), &[]).run(100.0).counts(),
        [3]
    );
}

#[test]
fn when_all_fall_silent_together_the_pool_holds_and_none_is_blamed_afterwards() {
    let mut rig = loaded(&[0, 0, 0], |settings| settings.min = 1);
    let beats = std::mem::take(&mut rig.beats);
    assert_eq!(
        (rig.run(300.0).workers().len(), rig.code(), rig.degraded()),
        (3, "workers_silent", true)
    );
    rig.beats = beats;
    assert_eq!((rig.run(5.0).workers().len(), rig.degraded()), (3, false));
}

#[test]
fn an_address_from_a_heartbeat_is_checked_only_in_the_allowed_networks() {
    for (address, checks) in [
        ("10.1.2.3:80", 1),
        ("http://10.1.2.3:80/", 1),
        ("192.0.2.1:80", 0),
        ("worker.example:80", 0),
    ] {
        let mut rig = Rig::found(Model::Fleet, 1, checked);
        let beat = Beat {
            address: Some(address.into()),
            ..Beat::default()
        };
        rig.ask(Request::Heartbeat {
            worker: "a".into(),
            beat,
        });
        assert_eq!(rig.checks, checks, "{address}");
    }
}

#[test]
fn the_least_loaded_is_drained_and_stopped_only_once_it_has_reported_empty_since_being_told() {
    let mut rig = loaded(&[3, 1, 2], |settings| settings.drain = Drain::Forever);
    assert_eq!(
        (
            Vec::from_iter(rig.run(12.0).draining.clone()),
            rig.last().desired
        ),
        (vec!["w2".to_owned()], 2)
    );
    assert_eq!(
        (
            rig.run(600.0).workers().len(),
            rig.last().workers.draining,
            rig.code()
        ),
        (3, 1, "draining")
    );
    assert_eq!(rig.says("w2", Some(0), &[]).workers(), ["w1", "w3"]);

    // It could have taken a task between the heartbeat and the answer.
    let mut idle = loaded(&[4, 0], |_| ());
    while idle.draining.is_empty() {
        idle.step(Time::NEVER);
    }
    assert_eq!(idle.workers().len(), 2);
    assert_eq!(idle.run(1.0).workers(), ["w1"]);
}

#[test]
fn a_draining_worker_is_stopped_when_drain_runs_out_and_the_record_says_so() {
    assert_eq!(
        loaded(&[3, 1], |_| ()).run(100.0).calls,
        [(55.0, 1, "drain_expired")]
    );
}

#[test]
fn a_rise_in_load_takes_a_draining_worker_back_before_starting_another() {
    let mut rig = loaded(&[2, 1], |_| ());
    assert!(rig.run(12.0).draining.contains("w2"));
    rig.says("w1", Some(4), &[]).miss(1).run(2.0);
    assert_eq!(
        (rig.draining.len(), rig.last().desired, rig.counts()),
        (0, 2, vec![])
    );
}

#[test]
fn retire_threshold_spares_workers_with_more_load() {
    let mut rig = loaded(&[2, 2, 1], |settings| {
        (settings.slots, settings.retire_threshold) = (10, Some(1.0))
    });
    assert_eq!(rig.run(600.0).workers(), ["w1", "w2"]);
    assert_eq!(rig.code(), "retire_threshold");
}

#[test]
fn where_the_platform_picks_tasks_that_fit_its_grace_do_not_delay_a_shrink() {
    for (grace, call) in [(10.0, (300.0, "scale_in")), (0.0, (345.0, "drain_expired"))] {
        let mut rig = Rig::found(Model::Fleet, 9, |settings| settings.grace = secs(grace));
        for _ in 0..400 {
            rig.set(0, 2)
                .tell(Input::Events(Events {
                    matched: 2,
                    ..Events::default()
                }))
                .run(1.0);
        }
        assert_eq!((rig.calls[0].0, rig.calls[0].2), call);
    }
}

#[test]
fn where_the_platform_picks_intake_can_be_paused_until_all_are_empty() {
    let mut rig = Rig::found(Model::Fleet, 3, |settings| {
        (
            settings.slots,
            settings.warm_reserve,
            settings.stabilization,
        ) = (4, 0, secs(10.0));
        (settings.pause_intake, settings.heartbeat.every) = (true, secs(1.0));
    });
    rig.says("a", Some(1), &[])
        .says("b", Some(1), &[])
        .says("c", Some(1), &[])
        .set(0, 3);
    assert!(rig.run(29.0).draining.is_empty());
    assert_eq!(
        (rig.run(3.0).draining.len(), rig.code()),
        (3, "intake_paused")
    );

    rig.set(2, 1)
        .says("a", Some(0), &[])
        .says("b", Some(0), &[])
        .run(5.0);
    assert_eq!(rig.fleet, 3);
    rig.set(2, 0)
        .says("c", Some(0), &[])
        .beats
        .retain(|worker, _| worker == "a");
    assert_eq!(rig.calls, [(37.0, 1, "scale_in")]);
    assert!(!rig.run(3.0).draining.contains("a"));
}

#[test]
fn heartbeats_give_work_in_flight_where_the_source_cannot() {
    let mut rig = Rig::found(Model::Fleet, 2, |settings| {
        (settings.warm_reserve, settings.heartbeat.every) = (0, secs(1.0))
    });
    rig.backlog = Some((0, None));
    assert_eq!(
        rig.says("a", Some(1), &[])
            .says("b", Some(1), &[])
            .run(3600.0)
            .calls,
        []
    );
}

#[test]
fn an_async_worker_counts_for_as_long_as_it_reports_and_no_longer() {
    for says_goodbye in [true, false] {
        let mut rig = Rig::new(Model::Invoke, |settings| {
            (settings.max, settings.heartbeat.every) = (1, secs(1.0))
        });
        (rig.instant, rig.backlog) = (Some(LaunchOutcome::Detached), Some((2, None)));
        let worker = rig.now.since(Time::ORIGIN).as_micros().to_string();
        rig.run(0.5).says(&worker, Some(1), &[]).backlog = Some((1, None));
        assert_eq!((rig.run(600.0).launched(), rig.code()), (1, "at_max"));
        rig.beats.clear();
        if says_goodbye {
            rig.ask(Request::Goodbye { worker });
        }
        assert_eq!(rig.run(if says_goodbye { 1.0 } else { 5.0 }).launched(), 2);
    }
}

#[test]
fn a_pause_freezes_a_pool_and_a_pin_sets_it_until_their_time_is_up() {
    for model in [Model::Fleet, Model::Invoke] {
        let mut rig = Rig::new(model, |settings| {
            (settings.task_time, settings.warm_reserve) = (secs(600.0), 0)
        });
        rig.ask(Request::Override(Some(Override {
            count: None,
            until: None,
        })));
        assert_eq!(
            (rig.set(9, 0).miss(9).run(100.0).counts(), rig.code()),
            (vec![], "paused")
        );
        rig.ask(Request::Override(Some(Override {
            count: Some(2),
            until: Some(rig.now + secs(50.0)),
        })));
        assert_eq!(
            (
                rig.run(1.5).set(7, 2).run(48.0).calls.clone(),
                rig.last().desired
            ),
            (vec![(100.0, 2, "pinned")], 2)
        );
        assert_eq!(rig.run(1.0).last().desired, 9);

        let ticket = rig.ask(Request::Override(Some(Override {
            count: Some(101),
            until: None,
        })));
        assert_eq!(
            rig.replies[&ticket],
            Reply::Refused(Refusal::AboveMax { max: 100 })
        );
    }
}

#[test]
fn a_stray_heartbeat_does_not_condemn_workers_that_send_none() {
    for (stray, left) in [("stranger", ["w1", "w2"]), ("w1", ["w2", "w3"])] {
        let mut rig = Rig::named(2, |settings| settings.min = 2);
        rig.run(100.0).says(stray, None, &[]).beats.clear();
        assert_eq!(rig.run(600.0).workers(), left);
        assert_eq!(rig.last().workers.ready, 2);
    }
}

#[test]
fn a_long_running_worker_gets_time_to_meet_a_new_check_or_to_answer_at_a_new_address() {
    let mut rig = Rig::named(1, |settings| settings.min = 1);
    checked(&mut rig.run(100.0).settings);
    rig.strategy.reconfigure(rig.settings.clone());
    assert_eq!(rig.run(100.0).workers(), ["w1"]);

    // The provider's own address, however it is written, needs no network.
    for address in ["http://127.0.0.1:1/", "10.0.0.1:80"] {
        let beat = Beat {
            address: Some(address.into()),
            ..Beat::default()
        };
        rig.beats.insert("w1".into(), beat);
        let checks = rig.run(2.0).checks;
        assert_eq!(rig.run(100.0).workers(), ["w1"]);
        assert!(rig.checks > checks);
    }
}

#[test]
fn connections_count_as_load_under_any_rule() {
    let mut rig = loaded(&[0, 0], |settings| {
        (settings.min, settings.drain) = (1, Drain::Forever)
    });
    rig.says("w1", None, &[("connections", 3.0)])
        .says("w2", None, &[("connections", 9.0)]);
    assert_eq!(rig.run(100.0).workers().len(), 2);
    assert_eq!(
        rig.says("w1", None, &[("connections", 0.0)]).workers(),
        ["w2"]
    );
}

#[test]
fn with_no_source_a_slow_worker_that_reports_before_its_first_task_is_not_stopped() {
    let mut rig = Rig::new(Model::Fleet, |settings| {
        settings.polls.clear();
        (settings.auto, settings.heartbeat.every) = (true, secs(1.0));
    });
    rig.miss(1).run(100.0).says("w", Some(0), &[]).run(0.1);
    assert_eq!(rig.counts(), [1]);
    rig.says("w", Some(1), &[]).run(5.0).says("w", Some(0), &[]);
    assert_eq!(rig.run(60.0).counts(), [1, 0]);
}
