//! Heartbeats and keys that are refused.

use super::*;
use crate::support::{assert_has, run_with_config};

const POOL: &str = "[pools.q]\nmax = 2\nprovider = { kind = \"fake\", model = \"fleet\" }\n";

#[tokio::test]
async fn a_bad_heartbeat_is_refused_and_changes_nothing() {
    let muster = Muster::start(&format!("{POOL}min = 2\nheartbeat.every = \"1h\"")).await;
    muster
        .pool_when("q", |pool| pool["workers"]["ready"] == 2)
        .await;
    beat(&muster, "a", json!({ "busy": 1, "metrics": { "cpu": 5 } })).await;
    let workers = async || muster.get("/v1/pools/q").await["worker_list"].take();
    let before = workers().await;

    let metrics = |count| {
        let metrics = (0..count).map(|index| (format!("m{index}"), json!(1)));
        json!({ "busy": 2, "metrics": Value::Object(metrics.collect()) }).to_string()
    };
    for (body, field) in [
        (r#"{"busy":-1}"#, Some("busy")),
        (r#"{"busy":1.5}"#, Some("busy")),
        (r#"{"busy":1000001}"#, Some("busy")),
        (r#"{"busy":2,"ready":"yes"}"#, Some("ready")),
        (r#"{"busy":2,"address":""}"#, Some("address")),
        (r#"{"busy":2,"uptime":-1}"#, Some("uptime")),
        (r#"{"busy":2,"metrics":{"cpu":-1}}"#, Some("metrics.cpu")),
        (r#"{"busy":2,"metrics":{"cpu":1e300}}"#, Some("metrics.cpu")),
        (r#"{"busy":2,"metrics":{"cpu":"NaN"}}"#, Some("metrics.cpu")),
        (r#"{"busy":2,"metrics":{"cpu":null}}"#, Some("metrics.cpu")),
        (r#"{"busy":2,"metrics":{"cpu":NaN}}"#, None),
        (r#"{"busy":2,"metrics":{"cpu":1e999}}"#, None),
        (&metrics(33), Some("metrics")),
    ] {
        for worker in ["a", "new"] {
            let path = format!("/v1/pools/q/workers/{worker}");
            let (status, problem) = muster.send(Method::PUT, &path, body).await;
            assert_eq!(status, 400, "{body}");
            assert!(
                field.is_none_or(|field| problem["field"] == field),
                "{problem}"
            );
        }
    }
    // With `cpu`, these come to 33.
    let one_too_many = muster.send(Method::PUT, "/v1/pools/q/workers/a", metrics(32));
    assert_eq!(one_too_many.await.0, 400);
    assert_eq!(workers().await, before);

    for worker in 1..20 {
        beat(&muster, &worker.to_string(), json!({})).await;
    }
    let full = workers().await;
    let (status, problem) = muster
        .send(Method::PUT, "/v1/pools/q/workers/21st", "")
        .await;
    assert_eq!((status, workers().await), (429, full), "{problem}");
}

#[tokio::test]
async fn a_mistake_in_the_keys_for_workers_and_rules_is_named_with_its_mend() {
    let rule = |keys: &str| format!(r#"rules = [{{ metric = "cpu", {keys} }}]"#);
    let period = |keys: &str| format!(r#"schedule = [{{ end = "0 17 * * *", {keys} }}]"#);
    for (line, key, mend) in [
        ("heartbeat.misses = 0", "heartbeat.misses", "1 to 100"),
        ("heartbeat.evry = \"1s\"", "heartbeat.evry", "`every`"),
        ("health.kind = \"udp\"", "health.kind", "tcp"),
        (
            r#"health = { kind = "tcp", path = "/" }"#,
            "health.path",
            "networks",
        ),
        (
            r#"health = { kind = "http", path = "up" }"#,
            "health.path",
            "/healthz",
        ),
        (
            r#"health = { kind = "tcp", networks = "lan" }"#,
            "health.networks",
            "/8",
        ),
        ("batch = 21", "batch", "1 to 20"),
        ("lease_ttl = \"0s\"", "lease_ttl", "10ms"),
        ("retire_threshold = -1", "retire_threshold", "0 or more"),
        ("scale_in_step.count = 0", "scale_in_step.count", "1 to"),
        (&rule(r#"kind = "target", target = 0"#), "target", "above 0"),
        (
            &rule(r#"kind = "target", target = nan"#),
            "target",
            "number",
        ),
        (
            &rule(r#"kind = "target", target = 1, aggregate = "max""#),
            "aggregate",
            "`window`",
        ),
        (
            &rule(r#"kind = "headroom", capacity = 5, per_instance = 5"#),
            "capacity",
            "`per_instance`",
        ),
        (&period(r#"start = "9am", min = 1"#), "start", "MON-FRI"),
        (
            &period(r#"start = "0 9 30 2 *", min = 1"#),
            "start",
            "never comes",
        ),
        (&period(r#"start = "0 9 * * *", min = 3"#), "min", "0 to 2"),
        (
            &period(r#"start = "0 9 * * *", min = 1, time_zone = "Mars""#),
            "time_zone",
            "Europe/Berlin",
        ),
    ] {
        let ran = run_with_config(format!("{POOL}{line}"), &["check", "--offline"]).await;
        assert_eq!(ran.status, 2, "{line}: {ran:?}");
        assert_has(&ran.stderr, &["muster.toml:4: pools.q.", key, mend]);
    }
    let launched = POOL.replace("fleet", "invoke") + "single_use = true";
    let ran = run_with_config(launched, &["check", "--offline"]).await;
    assert_has(&ran.stderr, &["pools.q.single_use", "only to fleets"]);
}
