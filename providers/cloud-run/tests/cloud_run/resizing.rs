//! What a resize sends, and when it answers.

use muster_emulators::cloud_run::Fault;
use muster_provider::{ErrorClass, Fleet, Rollout};

use crate::rig::{POOL, Rig, SERVICE, assert_fails};

#[tokio::test]
async fn a_resize_answers_while_its_operation_still_runs() {
    for name in [POOL, SERVICE] {
        let rig = Rig::new(name).await;
        rig.deployment.hold();
        rig.fleet.resize(4).await.unwrap();
        assert_eq!((rig.deployment.reads(), rig.sent()), (1, vec![4]));
        assert_eq!((rig.deployment.count(), rig.deployment.running()), (4, 0));

        let state = rig.fleet.read().await.unwrap();
        assert_eq!((state.count, state.ready), (4, None));
        assert_eq!(state.rollout, Rollout::InProgress);
        rig.deployment.release();
        assert_eq!(rig.rollout().await, Rollout::Done);
    }
}

#[tokio::test]
async fn a_resize_to_the_standing_count_sends_no_write() {
    let rig = Rig::new(POOL).await;
    rig.fleet.resize(0).await.unwrap();
    rig.deployment.hold();
    rig.fleet.resize(2).await.unwrap();
    rig.fleet.resize(2).await.unwrap();
    rig.deployment.release();
    rig.fleet.resize(2).await.unwrap();
    assert_eq!(rig.sent(), [2]);
}

#[tokio::test]
async fn a_resize_to_the_standing_count_repeats_a_failed_rollout() {
    let rig = Rig::new(POOL).await;
    rig.deployment.fail_next_rollout(Fault::QUOTA_MESSAGE);
    rig.fleet.resize(2).await.unwrap();
    assert_eq!(rig.deployment.running(), 0);
    rig.fleet.resize(2).await.unwrap();
    assert_eq!((rig.sent(), rig.deployment.running()), (vec![2, 2], 2));
}

#[tokio::test]
async fn a_change_between_the_read_and_the_write_is_a_conflict_and_stands() {
    for name in [POOL, SERVICE] {
        let rig = Rig::new(name).await;
        rig.deployment.set_count_after_next_read(9);
        assert_fails(rig.fleet.resize(2).await, ErrorClass::Conflict, "409");
        assert_eq!((rig.sent(), rig.deployment.count()), (vec![2], 9));
    }
}

#[tokio::test]
async fn a_resize_that_overlaps_another_is_a_conflict() {
    let rig = Rig::new(POOL).await;
    rig.deployment.hold();
    rig.fleet.resize(2).await.unwrap();
    assert_fails(rig.fleet.resize(3).await, ErrorClass::Conflict, "409");
    rig.deployment.release();
    rig.fleet.resize(3).await.unwrap();
    assert_eq!((rig.sent(), rig.deployment.running()), (vec![2, 3, 3], 3));
}

#[tokio::test]
async fn a_count_that_the_api_cannot_hold_is_refused_unsent() {
    let rig = Rig::new(POOL).await;
    assert_fails(
        rig.fleet.resize(u32::MAX).await,
        ErrorClass::Permanent,
        "`max`",
    );
    assert_eq!((rig.deployment.reads(), rig.sent()), (0, vec![]));
}
