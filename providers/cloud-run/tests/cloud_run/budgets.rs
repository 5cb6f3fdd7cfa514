//! The request budgets, on a clock that moves only when told to.

use std::time::Duration;

use muster_emulators::cloud_run::Fault;
use muster_provider::{ErrorClass, Fleet};
use muster_provider_cloud_run::CloudRun;
use tokio::time::advance;

use crate::rig::{POOL, Rig, SERVICE, assert_fails, freeze_clock};

fn wait(seconds: u64) -> ErrorClass {
    ErrorClass::Throttled {
        retry_after: Some(Duration::from_secs(seconds)),
    }
}

async fn resize_through(fleet: &CloudRun, counts: impl IntoIterator<Item = u32>) {
    for count in counts {
        fleet.resize(count).await.unwrap();
    }
}

#[tokio::test]
async fn the_pools_of_a_region_share_180_writes_in_any_minute() {
    let _clock = freeze_clock();
    let rig = Rig::new(POOL).await;
    let (deployment, service) = rig.add(SERVICE);
    resize_through(&rig.fleet, 1..=2).await;
    advance(Duration::from_secs(45)).await;
    resize_through(&service, 1..=178).await;
    assert_fails(rig.fleet.resize(3).await, wait(15), "180 writes");

    advance(Duration::from_secs(14)).await;
    assert_fails(service.resize(179).await, wait(1), "180 writes");
    // A new minute frees only the two writes that are a minute old.
    advance(Duration::from_secs(1)).await;
    resize_through(&rig.fleet, 3..=4).await;
    assert_fails(rig.fleet.resize(5).await, wait(45), "180 writes");
    assert_eq!((rig.sent().len(), deployment.writes().len()), (4, 178));
}

#[tokio::test]
async fn scale_in_leaves_the_last_60_writes_to_scale_out() {
    let _clock = freeze_clock();
    let rig = Rig::new(POOL).await;
    rig.deployment.set_count(121);
    resize_through(&rig.fleet, (61..=120).rev()).await;
    advance(Duration::from_secs(10)).await;
    resize_through(&rig.fleet, (1..=60).rev()).await;
    assert_fails(rig.fleet.resize(0).await, wait(50), "scale-out");

    resize_through(&rig.fleet, 2..=61).await;
    // Now 61 writes must age before a scale-in, and the last of those came ten seconds later.
    assert_fails(rig.fleet.resize(62).await, wait(50), "180 writes");
    assert_fails(rig.fleet.resize(0).await, wait(60), "scale-out");
    advance(Duration::from_secs(60)).await;
    rig.fleet.resize(0).await.unwrap();
}

#[tokio::test]
async fn refused_writes_count_and_a_resize_with_nothing_to_do_does_not() {
    let _clock = freeze_clock();
    let rig = Rig::new(POOL).await;
    rig.fleet.resize(0).await.unwrap();
    for _ in 0..180 {
        rig.deployment.fail_next_write(Fault::Conflict);
        assert_fails(rig.fleet.resize(1).await, ErrorClass::Conflict, "409");
    }
    assert_fails(rig.fleet.resize(1).await, wait(60), "180 writes");
    rig.fleet.resize(0).await.unwrap();
}

#[tokio::test]
async fn a_budget_covers_one_project_and_region_and_outlives_its_pools() {
    let _clock = freeze_clock();
    let rig = Rig::new(POOL).await;
    let name = "projects/lab/locations/europe-west1/workerPools/a";
    resize_through(&rig.add(name).1, 1..=180).await;
    for elsewhere in [name.replace("lab", "shop"), name.replace("west1", "west4")] {
        rig.add(&elsewhere).1.resize(1).await.unwrap();
    }
    assert_fails(rig.add(name).1.resize(1).await, wait(60), "180 writes");
}

#[tokio::test]
async fn the_pools_of_a_region_share_3000_reads_and_the_last_300_are_for_resizes() {
    let _clock = freeze_clock();
    let rig = Rig::new(POOL).await;
    let (deployment, service) = rig.add(SERVICE);
    for _ in 0..2_700 {
        rig.fleet.read().await.unwrap();
    }
    advance(Duration::from_secs(20)).await;
    assert_fails(service.read().await, wait(40), "3000 reads");
    resize_through(&service, [1; 300]).await;
    assert_fails(service.resize(2).await, wait(40), "3000 reads");
    assert_eq!(rig.deployment.reads() + deployment.reads(), 3_000);
    advance(Duration::from_secs(40)).await;
    assert_eq!(service.read().await.unwrap().count, 1);
}
