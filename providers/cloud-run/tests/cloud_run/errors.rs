//! How failures are classed and worded.

use std::time::Duration;

use muster_emulators::cloud_run::Fault;
use muster_provider::ErrorClass::{AtCapacity, Conflict, OutcomeUnknown, Permanent, Transient};
use muster_provider::{ErrorClass, Fleet};
use muster_provider_cloud_run::Clients;
use serde_json::json;
use tokio::net::TcpSocket;

use crate::rig::{POOL, Rig, assert_fails, config, freeze_clock};

fn throttled(seconds: Option<u64>) -> ErrorClass {
    ErrorClass::Throttled {
        retry_after: seconds.map(Duration::from_secs),
    }
}

#[tokio::test]
async fn each_refusal_of_a_write_has_its_class_and_mend_and_is_sent_once() {
    let rig = Rig::new(POOL).await;
    let retry_info = json!({"error": {"code": 429, "status": "RESOURCE_EXHAUSTED", "details": [
        {"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "12s"},
    ]}});
    let too_many = "Max instances must be set to 20 or fewer to set the requested total CPU.";
    let cases = [
        (Fault::Conflict, Conflict, "another change"),
        (Fault::RevisionExists, Permanent, "revision name"),
        (
            Fault::error(409, "ABORTED", "Revision 'a' already exists."),
            Permanent,
            "revision name",
        ),
        (
            Fault::Throttled(Some(30)),
            throttled(Some(30)),
            "other callers",
        ),
        (Fault::Throttled(None), throttled(None), "other callers"),
        (
            Fault::Throttled(Some(u64::MAX)),
            throttled(Some(600)),
            "other callers",
        ),
        (
            Fault::Answer(429, retry_info.to_string()),
            throttled(Some(12)),
            "other callers",
        ),
        (Fault::OverQuota, AtCapacity, "`max`"),
        (
            Fault::error(429, "RESOURCE_EXHAUSTED", Fault::QUOTA_MESSAGE),
            AtCapacity,
            "`max`",
        ),
        (
            Fault::error(400, "INVALID_ARGUMENT", too_many),
            AtCapacity,
            "20 or fewer",
        ),
        (
            Fault::error(400, "INVALID_ARGUMENT", "Bad 'cpu-quota'."),
            Permanent,
            "describe emails",
        ),
        (
            Fault::error(401, "UNAUTHENTICATED", "No token."),
            Permanent,
            "`credentials`",
        ),
        (Fault::Denied, Permanent, "roles/iam.serviceAccountUser"),
        (
            Fault::error(404, "NOT_FOUND", "Gone."),
            Permanent,
            "`resource`",
        ),
        (Fault::Unavailable, OutcomeUnknown, "503"),
        (Fault::Answer(502, "<html>".into()), OutcomeUnknown, "502"),
        (
            Fault::Answer(200, "<html>".into()),
            OutcomeUnknown,
            "`endpoint`",
        ),
    ];
    for (n, (fault, class, text)) in cases.into_iter().enumerate() {
        rig.deployment.fail_next_write(fault);
        assert_fails(rig.fleet.resize(2).await, class, text);
        assert_eq!(rig.sent().len(), n + 1, "{text}");
    }
}

#[tokio::test]
async fn a_failed_read_is_sent_once_and_stops_a_resize_before_its_write() {
    let rig = Rig::new(POOL).await;
    let cases = [
        (Fault::Unavailable, Transient, "503"),
        (Fault::Disconnect, Transient, "connection was lost"),
        (Fault::Throttled(Some(3)), throttled(Some(3)), "429"),
        (Fault::Denied, Permanent, "roles/run.developer"),
    ];
    for (n, (fault, class, text)) in cases.into_iter().enumerate() {
        rig.deployment.fail_next_read(fault);
        assert_fails(rig.fleet.resize(2).await, class, text);
        assert_eq!((rig.deployment.reads(), rig.sent()), (n + 1, vec![]));
    }
}

#[tokio::test]
async fn an_operation_that_comes_back_already_failed_is_an_error() {
    let rig = Rig::new(POOL).await;
    for (said, class) in [
        (Fault::QUOTA_MESSAGE, AtCapacity),
        ("It broke.", OutcomeUnknown),
    ] {
        let operation = json!({"done": true, "error": {"code": 9, "message": said}});
        rig.deployment
            .fail_next_write(Fault::Answer(200, operation.to_string()));
        assert_fails(rig.fleet.resize(2).await, class, said);
    }
}

#[tokio::test]
async fn a_resource_that_does_not_exist_is_permanent() {
    let rig = Rig::new(POOL).await;
    let fleet = rig
        .clients
        .fleet(config(&format!("{POOL}-2"), rig.emulator.endpoint()));
    assert_fails(
        fleet.probe().await,
        Permanent,
        "gcloud run worker-pools describe emails-2",
    );
}

#[tokio::test]
async fn a_refused_connection_is_transient_and_the_url_is_not_quoted() {
    // Bound, so that nothing else can take the port, but not listening.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint = format!("http://{}/hunter2", socket.local_addr().unwrap());
    let fleet = Clients::default().fleet(config(POOL, &endpoint));
    let message = assert_fails(fleet.resize(1).await, Transient, "cannot connect");
    assert!(!message.contains("hunter2"), "{message}");
}

#[tokio::test]
async fn a_connection_lost_after_a_write_leaves_the_outcome_unknown() {
    let rig = Rig::new(POOL).await;
    rig.deployment.fail_next_write(Fault::Disconnect);
    assert_fails(
        rig.fleet.resize(2).await,
        OutcomeUnknown,
        "connection was lost",
    );
    assert_eq!(rig.fleet.read().await.unwrap().count, 2);
    assert_eq!(rig.sent(), [2]);
}

#[tokio::test]
async fn a_request_is_given_ten_seconds_and_holds_up_no_other_pool() {
    let _clock = freeze_clock();
    for class in [Transient, OutcomeUnknown] {
        let rig = Rig::new(POOL).await;
        let (_, other) = rig.add(&format!("{POOL}-2"));
        let requests = if class == Transient {
            rig.deployment.fail_next_read(Fault::Hang);
            1
        } else {
            rig.deployment.fail_next_write(Fault::Hang);
            2
        };
        let fleet = rig.fleet.clone();
        let resize = tokio::spawn(async move { fleet.resize(2).await });
        while rig.deployment.reads() + rig.sent().len() < requests && !resize.is_finished() {
            tokio::task::yield_now().await;
        }
        tokio::time::advance(Duration::from_millis(9_990)).await;
        other.resize(1).await.unwrap();
        assert!(!resize.is_finished());
        tokio::time::advance(Duration::from_millis(20)).await;
        other.resize(2).await.unwrap();
        assert!(resize.is_finished());
        assert_fails(resize.await.unwrap(), class, "timed out");
    }
}

#[tokio::test]
async fn a_long_refusal_keeps_its_mend_and_a_raw_body_is_not_quoted() {
    let rig = Rig::new(POOL).await;
    rig.deployment
        .fail_next_read(Fault::error(403, "PERMISSION_DENIED", &"é".repeat(5_000)));
    assert_fails(rig.fleet.read().await, Permanent, "roles/run.developer");
    for status in [200, 502] {
        rig.deployment
            .fail_next_read(Fault::Answer(status, r#"{"template": "hunter2"}"#.into()));
        let message = assert_fails(rig.fleet.read().await, Transient, "worker pool emails");
        assert!(!message.contains("hunter2"), "{message}");
    }
}
