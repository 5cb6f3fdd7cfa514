//! Metrics, JSON logs and spans.

use reqwest::Method;
use serde_json::Value;

use crate::support::{BacklogServer, Child, Muster, assert_has, command, until};

const POOL: &str = "[pools.q]\nmax = 5\ntask_time = \"1h\"\nprovider = { kind = \"fake\", lifetime = \"300ms\" }\n";

pub async fn scrape(muster: &Muster) -> String {
    muster
        .request(Method::GET, "/metrics")
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap()
        .text()
        .await
        .unwrap()
}

#[tokio::test]
async fn metrics_follow_a_pool_and_leave_out_what_is_unknown() {
    let source = BacklogServer::start(r#"{"waiting":0}"#).await;
    let polled = format!(
        "[pools.p]\nmax = 1\nprovider.kind = \"fake\"\nsource = {{ kind = \"http\", url = \"{}\", poll = \"20ms\" }}",
        source.url
    );
    let muster = Muster::start(&format!("{POOL}{polled}")).await;
    muster.miss("q", 2).await;
    source.more_polls(2).await;
    let metrics = until(
        async || scrape(&muster).await,
        |text| text.contains(r#"{pool="q",op="launch",result="ok"}"#),
    )
    .await;
    assert_has(
        &metrics,
        &[
            "muster_pools 2",
            r#"muster_pool_event_tasks_total{pool="q",kind="match_failure"} 2"#,
            r#"muster_pool_waiting_tasks{pool="p"} 0"#,
            r#"muster_pool_reason{pool="p",code="idle"} 1"#,
            "muster_decision_latency_seconds_count 1\n",
        ],
    );
    assert!(!metrics.contains("muster_pool_in_flight_tasks{"));

    source.answer(500, "");
    let metrics = until(
        async || scrape(&muster).await,
        |text| text.contains(r#"muster_pool_degraded{pool="p"} 1"#),
    )
    .await;
    assert!(!metrics.contains("muster_pool_waiting_tasks{"));
}

#[tokio::test]
async fn with_json_each_log_line_is_an_object_with_the_reason() {
    let folder = tempfile::TempDir::new().unwrap();
    let config =
        "listen = \"127.0.0.1:0\"\npools.q = { min = 1, max = 1, provider.kind = \"fake\" }";
    std::fs::write(folder.path().join("muster.toml"), config).unwrap();
    let mut muster = Child::spawn(command(folder.path()).args(["run", "--json"]));
    until(async || muster.output(), |log| log.contains("at_min")).await;
    muster.stop();
    let lines: Vec<Value> = muster
        .output()
        .lines()
        .map(|line| serde_json::from_str(line).expect(line))
        .collect();
    let line = lines
        .iter()
        .find(|line| line["reason"] == "at_min")
        .unwrap();
    assert!(
        line["pool"] == "q"
            && line["desired"] == 1
            && line["message"] == "keeping 1 worker, the minimum",
        "{line}"
    );
}

#[cfg(feature = "otel")]
mod spans {
    use std::sync::{Arc, Mutex};

    use super::*;

    const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

    /// Posts one webhook, waits for its worker's end, and returns what the collector has got by shutdown.
    async fn collected(keys: &str, traceparent: Option<String>) -> Vec<u8> {
        let received = Arc::new(Mutex::new(Vec::new()));
        let sink = received.clone();
        let collect = async move |headers: axum::http::HeaderMap, body: axum::body::Bytes| {
            assert_eq!(headers["x-key"], "hunter2");
            sink.lock().unwrap().extend(body);
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let table = format!(
            "[tracing]\nendpoint = \"http://{}\"\nheaders.x-key = \"${{SECRET}}\"\n{keys}\n",
            listener.local_addr().unwrap()
        );
        tokio::spawn(
            axum::serve(
                listener,
                axum::Router::new().route("/v1/traces", axum::routing::post(collect)),
            )
            .into_future(),
        );

        let mut muster = Muster::start(&format!("{table}{POOL}")).await;
        let request = muster
            .request(Method::POST, "/v1/events")
            .body(r#"{"queue":"q"}"#);
        traceparent
            .into_iter()
            .fold(request, |request, parent| {
                request.header("traceparent", parent)
            })
            .send()
            .await
            .unwrap();
        until(
            async || scrape(&muster).await,
            |text| text.contains(r#"op="launch""#),
        )
        .await;
        tokio::task::spawn_blocking(move || muster.child.stop())
            .await
            .unwrap();
        received.lock().unwrap().clone()
    }

    #[tokio::test]
    async fn a_senders_trace_runs_through_webhook_and_decision_to_the_launch() {
        let bytes = collected(
            "protocol = \"http/json\"\nsample_rate = 0",
            Some(format!("00-{TRACE}-b7ad6b7169203331-01")),
        )
        .await;
        let batches = serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>();
        let spans: Vec<_> = batches
            .flat_map(|batch| {
                batch.unwrap()["resourceSpans"][0]["scopeSpans"][0]["spans"]
                    .as_array()
                    .unwrap()
                    .clone()
            })
            .collect();
        let mut parent = Value::from("b7ad6b7169203331");
        for (name, key) in [
            ("webhook", "pool"),
            ("decision", "reason"),
            ("launch", "worker"),
        ] {
            let span = spans.iter().find(|span| span["name"] == name).expect(name);
            assert!(
                span["traceId"] == TRACE && span["parentSpanId"] == parent,
                "{span}"
            );
            assert_has(&span["attributes"].to_string(), &["\"pool\"", "\"q\"", key]);
            parent = span["spanId"].clone();
        }
        assert_eq!(spans.len(), 3);
    }

    #[tokio::test]
    async fn the_sample_rate_decides_for_a_webhook_that_is_in_no_trace() {
        let (all, none) = tokio::join!(collected("", None), collected("sample_rate = 0", None));
        assert_has(
            &String::from_utf8_lossy(&all),
            &["webhook", "decision", "launch"],
        );
        assert!(none.is_empty());
    }
}
