use std::sync::Arc;

use async_trait::async_trait;
use muster_provider::{ErrorClass, Fleet, Rollout};

use crate::{answer, settles_at};

/// A fleet, and the platform behind it. It begins with no workers.
#[async_trait]
pub trait FleetRig: Sync {
    /// The fleet under test.
    fn fleet(&self) -> Arc<dyn Fleet>;

    /// How many workers the platform really has.
    async fn running(&self) -> u32;

    /// Takes one worker away behind the provider's back.
    async fn remove_one(&self);

    /// The ways in which this platform can refuse a resize.
    fn refusals(&self) -> Vec<ErrorClass>;

    /// Makes the platform refuse the next resize in that way.
    async fn refuse_next(&self, class: ErrorClass);
}

/// Runs every check of a fleet, each on a fresh rig.
pub async fn check_fleet<R: FleetRig>(rig: impl AsyncFn() -> R) {
    looking_changes_nothing(&rig().await).await;
    every_count_is_reached_and_read_back(&rig().await).await;
    an_outside_change_is_read_and_can_be_corrected(&rig().await).await;
    let refusals = rig().await.refusals();
    assert!(!refusals.is_empty(), "every platform can refuse somehow");
    for class in refusals {
        a_refusal_is_classed_and_not_retried(&rig().await, class).await;
    }
}

async fn resize_and_settle(rig: &impl FleetRig, count: u32) {
    let fleet = rig.fleet();
    answer(fleet.resize(count)).await.expect("resize");
    let read = async || answer(fleet.read()).await.expect("read");
    assert_eq!(read().await.count, count, "the count read after a resize");
    let under_way = async || u32::from(read().await.rollout != Rollout::Done);
    settles_at("changes under way", 0, under_way).await;
    settles_at("workers running", count, async || rig.running().await).await;
}

async fn looking_changes_nothing(rig: &impl FleetRig) {
    let probe = answer(rig.fleet().probe()).await.expect("probe");
    assert!(!probe.summary.is_empty(), "a probe says what it found");
    assert_eq!(answer(rig.fleet().read()).await.expect("read").count, 0);
    assert_eq!(rig.running().await, 0, "workers started by looking");
}

async fn every_count_is_reached_and_read_back(rig: &impl FleetRig) {
    for count in [3, 3, 5, 1, 0] {
        resize_and_settle(rig, count).await;
    }
    answer(rig.fleet().shutdown()).await;
}

async fn an_outside_change_is_read_and_can_be_corrected(rig: &impl FleetRig) {
    let fleet = rig.fleet();
    resize_and_settle(rig, 3).await;
    rig.remove_one().await;
    let read = async || answer(fleet.read()).await.expect("read").count;
    settles_at("the count read after an outside change", 2, read).await;
    resize_and_settle(rig, 3).await;
    answer(fleet.shutdown()).await;
}

async fn a_refusal_is_classed_and_not_retried(rig: &impl FleetRig, class: ErrorClass) {
    let fleet = rig.fleet();
    rig.refuse_next(class).await;
    // Only the first attempt is refused, so a hidden retry would turn this into a success.
    let error = answer(fleet.resize(2))
        .await
        .expect_err("the refusal reaches the caller");
    assert_eq!(error.class(), class, "{error}");
    assert!(!error.to_string().is_empty(), "a refusal names its cause");
    if class != ErrorClass::OutcomeUnknown {
        assert_eq!(rig.running().await, 0, "workers started by {class:?}");
    }
    if class != ErrorClass::Permanent {
        resize_and_settle(rig, 2).await;
    }
    answer(fleet.shutdown()).await;
}
