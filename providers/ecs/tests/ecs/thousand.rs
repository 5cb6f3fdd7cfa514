//! The emulator records any call beyond ECS's rates, and the rig then fails the test.

use std::sync::Arc;
use std::time::Duration;

use muster_provider::{Exit, Fleet, Launch, Launcher};
use tokio::task::JoinSet;

use crate::{Rig, ids, settled, sorted, until};

#[tokio::test]
async fn a_service_of_a_thousand_is_read_in_eleven_calls_and_loses_only_the_chosen() {
    let rig = Rig::hurried().await;
    rig.aws.set_count(1000);
    let all = rig.until_running(1000).await;
    let fleet = rig.fleet();
    assert_eq!(ids(&settled(&fleet).await), sorted(&all));
    let before = rig.aws.calls().len();
    fleet.read().await.unwrap();
    assert_eq!(rig.aws.calls().len() - before, 11);

    // As the controller does, for a call may run out of time.
    let retire = async || {
        fleet.retire(&all[600..]).await.unwrap();
        fleet.read().await.unwrap().count
    };
    until(retire, |&count| count == 600).await;
    settled(&fleet).await;
    assert_eq!(rig.aws.running(), all[..600]);
    assert!(rig.aws.tasks().iter().all(|task| !task.is_protected()));
}

#[tokio::test]
async fn a_thousand_launches_in_four_pools_share_the_accounts_rates() {
    let (rig, mut calls) = (Rig::hurried().await, JoinSet::new());
    rig.aws.set(|it| it.lag = Duration::from_secs(3));
    for pool in ["a", "b", "c", "d"] {
        let launcher = Arc::new(rig.clients.launcher(pool, rig.config()));
        for worker in 0..250 {
            let (launcher, launch) = (launcher.clone(), Launch::new(pool, worker.to_string()));
            calls.spawn(async move { launcher.launch(launch).await });
        }
    }
    rig.until_running(1000).await;
    assert!(calls.try_join_next().is_none());
    rig.aws.release();
    assert_eq!(calls.join_all().await, vec![Ok(Exit::Finished); 1000]);
    assert_eq!(rig.aws.tasks().len(), 1000);
}

#[tokio::test]
async fn making_a_provider_anew_as_a_reload_does_allows_no_fresh_burst() {
    let (rig, began) = (Rig::hurried().await, tokio::time::Instant::now());
    for count in 1..=65 {
        rig.fleet().resize(count).await.unwrap();
    }
    // The first 25 are a burst, and the rest go at 2 a second.
    assert!(began.elapsed() >= Duration::from_secs(19));
}
