//! Answers that are partial, ambiguous or from a server that has been replaced, and the optional figures of the `http` source.

use serde_json::json;

use super::pools::{assert_check, pool, until_backlog};
use super::relay::Relay;
use crate::support::{BacklogServer, Muster};

#[tokio::test]
async fn a_document_gives_totals_and_a_limit_but_never_one_of_two_values() {
    let server =
        BacklogServer::start(r#"{"q":[{"ready":3,"in":9,"out":6}],"most":2,"x":1,"x":2}"#).await;
    let source = format!(
        "kind = 'http', url = '{}', waiting = '/q/0/ready', added_total = '/q/0/in', begun_total = '/q/0/out', concurrency_limit = '/most'",
        server.url
    );
    let muster = Muster::start(&pool("q", &source)).await;
    let figures = json!({ "waiting": 3, "in_flight": null, "added_total": 9, "begun_total": 6, "concurrency_limit": 2 });
    until_backlog(&muster, "q", figures).await;

    for (status, body, cause, says) in [
        (200, r#"{"q":[{"ready":3}]}"#, "", "check `added_total`"),
        (
            200,
            r#"{"q":[{"ready":30,"ready":0}]}"#,
            "bad_answer",
            "more than one value",
        ),
        (
            200,
            r#"{"q":[{"ready":30}],"q":[{"ready":0}]}"#,
            "bad_answer",
            "more than one value",
        ),
        (206, r#"{"q":[{"ready":3}]}"#, "bad_answer", "206"),
    ] {
        server.answer(status, body);
        assert_check(&source, cause, says).await;
    }
}

/// Debian's Prometheus gives neither of the last two, so they are played back.
#[tokio::test]
async fn a_partial_prometheus_result_is_a_failed_read_and_mere_advice_is_not() {
    let server = BacklogServer::start("").await;
    let source = format!("kind = 'prometheus', url = '{}', query = 'q'", server.url);
    for (key, value, cause, says) in [
        (
            "warnings",
            json!(["Post \"http://me:hunter2@far/read\": refused"]),
            "bad_answer",
            "left some series out",
        ),
        ("isPartial", json!(true), "bad_answer", "isPartial"),
        (
            "warnings",
            json!(["PromQL info: metric might not be a counter"]),
            "",
            "4 waiting",
        ),
    ] {
        let data = json!({ "resultType": "scalar", "result": [0, "4"] });
        server.answer(
            200,
            json!({ "status": "success", "data": data, key: value }),
        );
        assert_check(&source, cause, says).await;
    }
}

#[tokio::test]
async fn a_prometheus_answer_whose_status_is_error_is_a_failed_read_though_it_has_a_number() {
    let server = BacklogServer::start("").await;
    let source = format!("kind = 'prometheus', url = '{}', query = 'q'", server.url);
    let data = json!({ "resultType": "scalar", "result": [0, "4"] });
    for (status, cause, says) in [
        ("success", "", "4 waiting"),
        ("error", "bad_answer", "its status is `error`"),
    ] {
        server.answer(200, json!({ "status": status, "data": data }));
        assert_check(&source, cause, says).await;
    }
}

#[tokio::test]
#[ignore = "takes half a minute"]
async fn a_name_that_has_moved_is_followed_though_the_old_server_still_answers() {
    let (old, new) = (r#"{"waiting":0}"#, r#"{"waiting":5}"#);
    let (old, new) = tokio::join!(BacklogServer::start(old), BacklogServer::start(new));
    let port = |server: &BacklogServer| url::Url::parse(&server.url).unwrap().port().unwrap();
    let relay = Relay::start(0, port(&old)).await;
    let source = format!("kind = 'http', url = 'http://127.0.0.1:{}'", relay.port);
    let muster = Muster::start(&pool("q", &source)).await;
    until_backlog(&muster, "q", json!({ "waiting": 0, "in_flight": null })).await;
    relay.point_at(port(&new));
    until_backlog(&muster, "q", json!({ "waiting": 5, "in_flight": null })).await;
}
