//! Shrinking under load, with workers built on the heartbeat examples.

use std::cell::Cell;

use serde_json::json;

use super::servers::{Redis, project, tool};
use crate::support::{Muster, until};

/// Tasks take ten times the grace, so a worker that is stopped with one in hand loses it.
async fn shrinks_from_ten_to_two_and_cuts_no_task(interpreter: &str, script: &str) {
    let redis = Redis::start().await;
    let muster = Muster::start(&format!(
        r#"[pools.emails]
        min = 2
        max = 10
        warm_reserve = 0
        utilization = 1
        task_time = "1s"
        startup = "1s"
        interval = "200ms"
        event_cooldown = "0s"
        stabilization = "500ms"
        hold = "0s"
        heartbeat = {{ every = "300ms", misses = 100 }}
        source = {{ kind = "redis-list", url = "{url}", key = "emails", processing_key = "emails:processing", poll = "100ms" }}
        [pools.emails.provider]
        kind = "process"
        model = "fleet"
        command = {}
        grace = "100ms"
        env = {{ REDIS_URL = "{url}", HEARTBEAT_SECONDS = "0.3", PYTHONPATH = {}, NODE_PATH = {}, PYTHONDONTWRITEBYTECODE = "1" }}"#,
        json!([interpreter, &project(&format!("tests/muster/real/{script}"))]),
        json!(project("infra/examples/heartbeat")),
        json!(tool("node/node_modules")),
        url = redis.url(),
    ))
    .await;

    // Each look tops the load up to so many unfinished tasks.
    let pushed = Cell::new(0);
    let under_load = async |tasks: usize| {
        let done: usize = redis.cli(&["LLEN", "emails:done"]).await.parse().unwrap();
        for id in pushed.get()..done + tasks {
            let task = json!({ "id": id, "seconds": 1.0 + (id % 7) as f64 / 10.0 });
            redis.cli(&["RPUSH", "emails", &task.to_string()]).await;
            pushed.set(id + 1);
        }
        muster.get("/v1/pools/emails").await
    };
    let only = |ready| json!({ "starting": 0, "ready": ready, "draining": 0 });
    muster
        .send(
            reqwest::Method::PUT,
            "/v1/pools/emails/override",
            r#"{"count":10}"#,
        )
        .await;
    until(
        async || under_load(10).await,
        |pool| pool["workers"] == only(10) && pool["backlog"]["in_flight"] == 10,
    )
    .await;
    muster
        .send(reqwest::Method::DELETE, "/v1/pools/emails/override", "")
        .await;
    until(
        async || under_load(2).await,
        |pool| pool["workers"] == only(2),
    )
    .await;

    redis.until_done(pushed.get()).await;
    for decision in muster.decisions("emails").await {
        let code = decision["reason"]["code"].as_str().unwrap();
        assert!(
            !["drain_expired", "dead_workers"].contains(&code),
            "{decision}"
        );
    }
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn python_workers_shrink_from_ten_to_two_under_load_and_every_task_is_done_once() {
    shrinks_from_ten_to_two_and_cuts_no_task("python3", "draining_worker.py").await;
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn node_workers_shrink_from_ten_to_two_under_load_and_every_task_is_done_once() {
    shrinks_from_ten_to_two_and_cuts_no_task("node", "draining_worker.js").await;
}
