//! Rules, on a fake fleet whose workers the test speaks for.

use super::*;
use crate::support::until;

async fn fleet(initial: u32, keys: &str) -> Muster {
    let muster = Muster::start(&format!(
        r#"[pools.q]
        min = 1
        max = 10
        initial = {initial}
        warm_reserve = 0
        stabilization = "0s"
        hold = "0s"
        drain = "forever"
        heartbeat.every = "1h"
        provider = {{ kind = "fake", model = "fleet" }}
        {keys}"#
    ))
    .await;
    muster.fake_running("q", initial).await;
    muster
}

async fn report(muster: &Muster, worker: &str, metric: &str, value: u32) -> bool {
    beat(muster, worker, json!({ "metrics": { metric: value } })).await
}

#[tokio::test]
async fn the_largest_target_wins_and_a_windowed_one_waits_for_its_window() {
    let rules = r#"rules = [
        { kind = "target", metric = "memory", target = 50 },
        { kind = "target", metric = "rps", target = 500, window = "300ms" },
        { kind = "target", metric = "cpu", target = 1, window = "1h" },
    ]"#;
    let muster = fleet(3, rules).await;
    for worker in ["a", "b", "c"] {
        report(&muster, worker, "memory", 80).await;
    }
    assert_eq!(muster.get("/v1/pools/q").await["desired"], 5);
    for worker in ["a", "b", "c"] {
        beat(
            &muster,
            worker,
            json!({ "metrics": { "rps": 1000, "cpu": 99 } }),
        )
        .await;
    }
    muster.fake_running("q", 6).await;
    assert_eq!(muster.get("/v1/pools/q").await["reason"]["code"], "rule");
}

#[tokio::test]
async fn headroom_follows_the_worked_values_and_the_least_loaded_worker_drains() {
    let rule = r#"rules = [{ kind = "headroom", metric = "connections", capacity = 1000, per_instance = 50, offset = 100, hysteresis = 10 }]"#;
    let muster = fleet(1, rule).await;
    for (worker, connections, desired) in [
        ("a", 850, 1),
        ("a", 851, 2),
        ("b", 949, 2),
        ("b", 950, 3),
        ("c", 949, 3),
        ("a", 1, 3),
        ("c", 839, 3),
        ("c", 838, 2),
    ] {
        report(&muster, worker, "connections", connections).await;
        let pool = muster.get("/v1/pools/q").await;
        assert_eq!(
            pool["desired"], desired,
            "{worker} at {connections}: {pool}"
        );
        muster
            .pool_when("q", |pool| pool["worker_list"][desired - 1].is_object())
            .await;
    }
    assert!(!report(&muster, "b", "connections", 950).await);
    assert!(report(&muster, "a", "connections", 1).await);
    assert!(report(&muster, "a", "connections", 1).await);
    muster.fake_running("q", 3).await;
    assert!(report(&muster, "a", "connections", 0).await);
    muster.fake_running("q", 2).await;
    muster
        .pool_when("q", |pool| ids(pool, "ready") == ["b", "c"])
        .await;
}

#[tokio::test]
async fn under_a_target_rule_the_worker_with_least_of_its_metric_drains_and_a_rise_takes_it_back() {
    let muster = fleet(
        3,
        r#"rules = [{ kind = "target", metric = "cpu", target = 60 }]"#,
    )
    .await;
    for (worker, cpu) in [("a", 50), ("b", 5), ("c", 40)] {
        report(&muster, worker, "cpu", cpu).await;
    }
    muster
        .pool_when("q", |pool| ids(pool, "draining") == ["b"])
        .await;
    report(&muster, "a", "cpu", 99).await;
    assert!(!report(&muster, "b", "cpu", 5).await);
    assert_eq!(muster.fake_running("q", 3).await.len(), 1);
}

#[tokio::test]
async fn a_schedule_is_a_floor() {
    // It starts anew every minute, and has ended at most once in four years.
    let schedule =
        r#"schedule = [{ start = "* * * * *", end = "0 0 29 2 *", time_zone = "UTC", min = 4 }]"#;
    let muster = fleet(4, schedule).await;
    let code = async || muster.get("/v1/pools/q").await["reason"]["code"].take();
    until(code, |code| code == "schedule").await;
}
