use super::*;

fn long_tasks(settings: &mut Settings) {
    (settings.slots, settings.task_time, settings.warm_reserve) = (4, secs(60.0), 0);
}

#[test]
fn a_restart_launches_nothing_twice_with_a_source_or_without() {
    for polls in [vec![], vec![secs(1.0)]] {
        let mut rig = Rig::new(Model::Invoke, |settings| {
            long_tasks(settings);
            (settings.polls, settings.initial) = (polls, 1);
        });
        rig.set(40, 0)
            .miss(40)
            .run(2.0)
            .restart(Model::Invoke, 1.0)
            .run(10.0);
        assert_eq!(
            (rig.launched(), rig.last().workers.ready),
            (10, 10),
            "{:?}",
            rig.calls
        );
    }
}

#[test]
fn with_no_source_tasks_whose_launch_never_left_get_their_workers_after_a_restart() {
    let mut rig = Rig::new(Model::Invoke, |settings| {
        long_tasks(settings);
        settings.polls.clear();
    });
    rig.miss(8).live.clear();
    assert_eq!(rig.restart(Model::Invoke, 1.0).run(5.0).live.len(), 2);
}

#[test]
fn stabilization_and_hold_go_on_where_they_were_and_the_time_down_does_not_count() {
    let mut rig = Rig::new(Model::Fleet, long_tasks);
    rig.set(8, 0)
        .run(0.5)
        .set(0, 0)
        .run(199.5)
        .restart(Model::Fleet, 1000.0)
        .run(1000.0);
    let mut unbroken = Rig::new(Model::Fleet, long_tasks);
    unbroken.set(8, 0).run(0.5).set(0, 0).run(1000.0);
    assert_eq!(rig.counts(), [2, 0]);
    assert_eq!(rig.calls[1].0, unbroken.calls[1].0 + 1000.0);
}

#[test]
fn leases_overrides_and_what_was_learned_survive() {
    let mut rig = Rig::named(0, |settings| (settings.min, settings.slots) = (2, 5));
    rig.run(33.0).says("w1", None, &[]).says("w2", None, &[]);
    let _ = ["a", "b"].map(|key| rig.lease(key));
    rig.ask(Request::Override(Some(Override {
        count: None,
        until: None,
    })));
    let again = rig.restart(Model::Fleet, 600.0).run(5.0).lease("b");
    assert_eq!(
        (rig.seat(again), rig.code(), rig.last().inputs.in_flight),
        ("w2", "paused", 2)
    );

    let mut rig = Rig::new(Model::Fleet, long_tasks);
    rig.run(0.5).set(3, 0).run(45.0).set(0, 3).run(2.0);
    assert_eq!(
        rig.restart(Model::Fleet, 5.0).last().inputs.startup_seconds,
        44.0
    );
    rig.settings.startup = secs(7.0);
    assert_eq!(
        rig.restart(Model::Fleet, 5.0).last().inputs.startup_seconds,
        7.0,
        "a new guess is obeyed"
    );
}

#[test]
fn changed_settings_take_effect_and_keep_the_ledger() {
    let mut rig = Rig::new(Model::Invoke, |settings| {
        long_tasks(settings);
        settings.max = 3;
    });
    rig.set(40, 0).run(2.0);
    rig.strategy.reconfigure(Settings {
        max: 5,
        ..rig.settings.clone()
    });
    assert_eq!(rig.run(1.0).counts(), [3, 2]);
}

#[test]
fn a_damaged_section_goes_alone() {
    let mut rig = Rig::new(Model::Fleet, |settings| settings.auto = true);
    rig.run(2.0).set(8, 0).run(5.0).pin(None);
    let mut stored = serde_json::json!(rig.strategy.save(rig.now));
    let (whole, _) = Saved::read(stored.clone());
    let idle = &mut stored["fleet"]["auto"]["ladder"]["rungs"][0]["idle"];
    idle.as_array_mut().unwrap().pop();

    let (saved, damaged) = Saved::read(stored);
    assert!(damaged.len() == 1 && damaged[0].starts_with("`fleet/auto`: invalid length"));
    let mut expected = whole;
    assert!(expected.fleet.as_mut().unwrap().auto.take().is_some());
    assert!(saved == expected && saved.overridden().is_some());
}

#[test]
fn waiting_work_does_not_rely_on_a_worker_from_before_a_restart_whose_end_will_not_show() {
    let mut rig = Rig::new(Model::Invoke, |settings| settings.slots = 4);
    rig.set(1, 0).run(1.5).set(0, 0).run(1.0);
    let id = rig.restart(Model::Invoke, 0.1).live.pop_first().unwrap();
    rig.tell(Input::Launched(id, LaunchOutcome::Detached));
    assert_eq!(rig.set(1, 0).run(1.0).launched(), 2);
    assert_eq!(rig.set(0, 1).run(30.0).launched(), 2);
}

#[test]
fn a_count_of_tasks_in_flight_from_before_the_start_launches_no_worker() {
    let mut rig = Rig::new(Model::Invoke, |_| ());
    rig.more.in_flight_age = secs(5.0);
    assert_eq!(rig.set(0, 3).run(4.5).launched(), 0);
    assert_eq!(rig.run(2.0).calls, [(5.0, 1, "orphaned_work")]);
}
