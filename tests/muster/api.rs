use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{Muster, assert_has};

/// Workers never get ready and tasks are long, so each waiting task is exactly one worker.
const POOL: &str = r#"
    [pools.q]
    max = 50
    task_time = "1h"
    startup = "1h"
    provider = { kind = "fake", model = "invoke", startup = "1h" }
"#;

#[tokio::test]
async fn a_plain_event_launches_a_worker_and_the_pool_says_why() {
    let muster = Muster::start(POOL).await;
    assert_eq!(
        muster.post(r#"{"queue":"q","unknown":[1]}"#).await,
        (202, json!({ "accepted": 1, "repeated": 0 }))
    );
    let calls = muster.fake_running("q", 1).await;
    assert_eq!(
        (&calls[0]["op"], &calls[0]["count"], calls.len()),
        (&json!("launch"), &json!(1), 1)
    );

    let pool = &muster.get("/v1/pools").await["pools"][0];
    let shown = [
        "name", "model", "desired", "ceiling", "workers", "backlog", "health",
    ]
    .map(|key| pool[key].clone());
    let workers = json!({ "starting": 1, "ready": 0, "draining": 0 });
    assert_eq!(
        json!(shown),
        json!(["q", "invoke", 1, 50, workers, null, "ok"])
    );

    let decisions = muster.decisions("q").await;
    let launch = decisions
        .iter()
        .find(|decision| !decision["action"].is_null())
        .unwrap();
    assert_eq!(
        launch["reason"],
        json!({ "code": "launch", "text": "launching 1 worker for 1 task waiting" })
    );
    assert_eq!(
        (&launch["inputs"]["waiting"], &launch["layers"]["backlog"]),
        (&json!(1), &json!(1))
    );
    assert_eq!(
        (&launch["action"], &launch["outcome"]),
        (
            &json!({ "op": "launch", "count": 1 }),
            &json!({ "status": "sent" })
        )
    );
}

#[tokio::test]
async fn repeats_and_matched_tasks_launch_nothing_and_temporals_signal_is_understood() {
    let muster = Muster::start(POOL).await;
    let batch = json!([{ "queue": "q", "id": "a" }, { "queue": "q", "id": "a" }, { "queue": "q", "kind": "matched", "count": 9 }]);
    assert_eq!(
        muster.post(&batch).await.1,
        json!({ "accepted": 2, "repeated": 1 })
    );
    assert_eq!(
        muster.post(&batch[0]).await.1,
        json!({ "accepted": 0, "repeated": 1 })
    );
    muster
        .post(r#"{"task_queue_name":"q","task_queue_type":1,"is_sync_match":true}"#)
        .await;
    let signal = r#"{"task_queue_name":"q","task_queue_type":1,"is_sync_match":false,
        "no_sync_match_signals_batched":19,"sync_match_signals_batched":3}"#;
    assert_eq!(muster.post(signal).await.0, 202);
    muster
        .post(r#"{"queue":"q","kind":"enqueued","count":2}"#)
        .await;
    assert_eq!(muster.fake_running("q", 22).await.len(), 22);
}

#[tokio::test]
async fn a_bad_event_is_refused_by_its_field_and_changes_nothing() {
    let muster = Muster::start(POOL).await;
    for (body, status, field) in [
        ("", 400, "body"),
        ("{\"queue\":", 400, "body"),
        ("7", 400, "body"),
        ("{}", 400, "queue"),
        (r#"{"queue":7}"#, 400, "queue"),
        (r#"{"queue":"qq"}"#, 404, "queue"),
        (r#"{"queue":"q","kind":"miss"}"#, 400, "kind"),
        (r#"{"queue":"q","count":0}"#, 400, "count"),
        (r#"{"queue":"q","count":-1}"#, 400, "count"),
        (r#"{"queue":"q","count":1.5}"#, 400, "count"),
        (r#"{"queue":"q","count":"2"}"#, 400, "count"),
        (
            r#"{"queue":"q","count":18446744073709551616}"#,
            400,
            "count",
        ),
        (r#"{"queue":"q","id":{}}"#, 400, "id"),
        (
            r#"{"task_queue_name":"q","is_sync_match":1}"#,
            400,
            "is_sync_match",
        ),
        (
            r#"[{"queue":"q","id":"kept"},{"queue":"q","count":-1}]"#,
            400,
            "[1].count",
        ),
        (
            r#"[{"queue":"q","id":"kept"},{"queue":"other"}]"#,
            404,
            "[1].queue",
        ),
        (r#"[{"queue":"q"},null]"#, 400, "[1]"),
        (&"[".repeat(100_000), 400, "body"),
    ] {
        let (got, problem) = muster.post(body).await;
        assert_eq!(
            (got, problem["field"].as_str()),
            (status, Some(field)),
            "{body:.80}: {problem}"
        );
    }
    assert_eq!(
        muster.post(r#"{"queue":"q","id":"kept"}"#).await.1["accepted"],
        1
    );
    assert_eq!(muster.fake_running("q", 1).await.len(), 1);
}

#[tokio::test]
async fn no_count_can_pass_max() {
    let muster = Muster::start(POOL).await;
    assert_eq!(
        muster
            .post(json!(vec![
                json!({ "queue": "q", "count": 1_000_000_000 });
                20_000
            ]))
            .await
            .0,
        202
    );
    let pool = muster
        .pool_when("q", |pool| pool["reason"]["code"] == "at_max")
        .await;
    assert_eq!(
        (&pool["desired"], muster.fake_running("q", 50).await.len()),
        (&json!(50), 50)
    );
}

#[tokio::test]
async fn a_body_over_a_mebibyte_is_refused_without_waiting_for_the_rest() {
    let muster = Muster::start(POOL).await;
    let chunk = format!("100001\r\n{}", " ".repeat(0x10_0001));
    for (header, body) in [
        ("content-length: 1048577", ""),
        ("transfer-encoding: chunked", &chunk),
    ] {
        let mut socket = tokio::net::TcpStream::connect(&muster.url["http://".len()..])
            .await
            .unwrap();
        let request =
            format!("POST /v1/events HTTP/1.1\r\nhost: 127.0.0.1\r\n{header}\r\n\r\n{body}");
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 413");
    }
}

#[tokio::test]
async fn each_token_opens_only_its_own_routes_and_none_reaches_the_log() {
    let muster = Muster::start(&format!(
        "auth = {{ token = \"${{SECRET}}\", events_token = \"posts\" }}\n{POOL}"
    ))
    .await;
    for (method, path, statuses) in [
        (Method::POST, "/v1/events", [401, 401, 202, 202]),
        (Method::GET, "/v1/pools", [401, 401, 403, 200]),
        (Method::GET, "/v1/pools/absent", [401, 401, 403, 404]),
        (Method::GET, "/v1/pools/q/decisions", [401, 401, 403, 200]),
        (Method::GET, "/v1/pools/q/fake", [401, 401, 403, 200]),
        (Method::PUT, "/v1/pools/q/fake", [401, 401, 403, 400]),
        (Method::GET, "/healthz", [200; 4]),
        (Method::GET, "/readyz", [200; 4]),
    ] {
        for (token, status) in [None, Some("hunter"), Some("posts"), Some("hunter2")]
            .into_iter()
            .zip(statuses)
        {
            let request = muster
                .request(method.clone(), path)
                .body(r#"{"queue":"q"}"#);
            let request = token
                .into_iter()
                .fold(request, |request, token| request.bearer_auth(token));
            assert_eq!(
                request.send().await.unwrap().status(),
                status,
                "{method} {path} with {token:?}"
            );
        }
    }
    assert!(!muster.child.output().contains("hunter2"));
}

#[tokio::test]
async fn decisions_are_paged_newest_first() {
    let muster = Muster::start(POOL).await;
    for running in 1..=5 {
        muster.miss("q", 1).await;
        muster.fake_running("q", running).await;
    }
    let ids = |decisions: &[Value]| {
        decisions
            .iter()
            .map(|decision| decision["id"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    let (mut paged, mut query) = (Vec::new(), Some(String::new()));
    while let Some(before) = query {
        let page = muster
            .get(&format!("/v1/pools/q/decisions?limit=2{before}"))
            .await;
        paged.extend(ids(page["decisions"].as_array().unwrap()));
        query = page["next"].as_u64().map(|next| format!("&before={next}"));
    }
    assert!(paged.len() >= 5);
    assert_eq!(paged, (1..=paged[0]).rev().collect::<Vec<_>>());
}

#[tokio::test]
async fn every_other_mistake_is_a_problem_too() {
    let muster = Muster::start(POOL).await;
    for (method, path, body, status, detail) in [
        (Method::GET, "/v1/pool", "", 404, "no such route"),
        (Method::GET, "/v1/events", "", 405, "other methods"),
        (Method::GET, "/v1/pools/qq", "", 404, "did you mean `q`"),
        (Method::GET, "/v1/pools/%ff", "", 404, "`pool`"),
        (
            Method::GET,
            "/v1/pools/q/decisions?limit=0",
            "",
            400,
            "`limit`",
        ),
        (
            Method::PUT,
            "/v1/pools/q/fake",
            r#"{"falt":"hang"}"#,
            400,
            "did you mean `fault`",
        ),
        (
            Method::PUT,
            "/v1/pools/q/fake",
            r#"{"fault":"throttle","retry_after":2}"#,
            400,
            "`retry_after`",
        ),
    ] {
        let (got, problem) = muster.send(method, path, body).await;
        assert_eq!(got, status, "{path}: {problem}");
        assert_has(problem["detail"].as_str().unwrap(), &[detail]);
    }
}
