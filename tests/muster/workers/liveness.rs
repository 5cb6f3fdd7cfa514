use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::http::{StatusCode, Uri};
use nix::sys::signal::{Signal, kill};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::support::until;

/// Freezes one of two workers, and sees it killed and replaced.
async fn replaces_a_frozen_worker(keys: &str, pid_of: impl AsyncFn(&Muster, &Value) -> Pid) {
    let muster = Muster::start(&format!("[pools.q]\nmin = 2\nmax = 2\n{keys}")).await;
    let two_ready = |pool: &Value| ids(pool, "ready").len() == 2;
    let pool = muster.pool_when("q", two_ready).await;
    let [frozen, sound] = [0, 1].map(|index| &pool["worker_list"][index]);
    let pid = pid_of(&muster, frozen).await;
    kill(pid, Signal::SIGSTOP).unwrap();

    until(async || kill(pid, None), Result::is_err)
        .await
        .unwrap_err();
    let after = muster.pool_when("q", two_ready).await;
    let is_ready = |worker: &Value| ids(&after, "ready").contains(&worker["id"].as_str().unwrap());
    assert!(is_ready(sound) && !is_ready(frozen), "{after}");
    assert!(has_decided(&muster, "dead_workers").await);
}

#[tokio::test]
async fn a_frozen_worker_is_found_by_its_missing_heartbeats_and_replaced() {
    let keys = format!(
        "heartbeat = {{ every = \"500ms\", misses = 5 }}\n{}",
        processes("beating.py", &[])
    );
    replaces_a_frozen_worker(&keys, async |muster, worker| {
        let file = muster.folder.path().join(worker["id"].as_str().unwrap());
        Pid::from_raw(std::fs::read_to_string(file).unwrap().parse().unwrap())
    })
    .await;
}

#[tokio::test]
async fn a_frozen_worker_is_found_by_its_health_checks_and_replaced() {
    let keys = format!(
        "health = {{ kind = \"http\", every = \"100ms\", timeout = \"1s\" }}\n{}",
        processes("serving.py", &["0"])
    );
    replaces_a_frozen_worker(&keys, async |_, worker| {
        who_is_at(&worker["address"]).await.1
    })
    .await;
}

/// Answers `/up` with `status`, and a redirect to a path that no check should reach.
struct Site {
    address: String,
    status: Arc<AtomicU16>,
    /// Requests for `/up`, and for anything else.
    hits: Arc<[AtomicUsize; 2]>,
    _server: AbortOnDropHandle<()>,
}

impl Site {
    async fn start(status: u16) -> Self {
        let (status, hits) = (
            Arc::new(AtomicU16::new(status)),
            Arc::<[AtomicUsize; 2]>::default(),
        );
        let shared = (status.clone(), hits.clone());
        let router = Router::new().fallback(async move |uri: Uri| {
            shared.1[usize::from(uri != "/up")].fetch_add(1, SeqCst);
            let status = StatusCode::from_u16(shared.0.load(SeqCst)).unwrap();
            (status, [("location", "/elsewhere")])
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self {
            address: listener.local_addr().unwrap().to_string(),
            status,
            hits,
            _server: AbortOnDropHandle::new(tokio::spawn(async {
                axum::serve(listener, router).await.unwrap()
            })),
        }
    }

    async fn more_checks(&self) {
        let goal = self.hits[0].load(SeqCst) + 3;
        until(async || self.hits[0].load(SeqCst), |&hits| hits >= goal).await;
    }
}

fn checked(pool: &str, health: &str) -> String {
    format!(
        r#"[pools.{pool}]
        min = 1
        max = 1
        heartbeat.every = "1h"
        health = {{ every = "30ms", timeout = "30s", {health} }}
        provider = {{ kind = "fake", model = "fleet" }}
        "#
    )
}

#[tokio::test]
async fn an_http_check_passes_on_a_redirect_without_following_it_and_fails_on_an_error() {
    let site = Site::start(503).await;
    let health = r#"kind = "http", path = "/up", networks = "127.0.0.1""#;
    let muster = Muster::start(&checked("q", health)).await;
    beat(&muster, "a", json!({ "address": site.address })).await;
    site.more_checks().await;
    assert_eq!(ids(&muster.get("/v1/pools/q").await, "starting"), ["a"]);

    site.status.store(302, SeqCst);
    muster
        .pool_when("q", |pool| ids(pool, "ready") == ["a"])
        .await;
    site.more_checks().await;
    assert_eq!(site.hits[1].load(SeqCst), 0);

    site.status.store(500, SeqCst);
    until(
        async || has_decided(&muster, "dead_workers").await,
        |&dead| dead,
    )
    .await;
    assert!(beat(&muster, "a", json!({})).await);
}

#[tokio::test]
async fn a_tcp_check_needs_only_a_connection() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let muster = Muster::start(&checked("q", r#"kind = "tcp", networks = "127.0.0.0/8""#)).await;
    beat(&muster, "a", json!({ "address": address })).await;
    muster
        .pool_when("q", |pool| ids(pool, "ready") == ["a"])
        .await;
    drop(listener);
    until(
        async || has_decided(&muster, "dead_workers").await,
        |&dead| dead,
    )
    .await;
}

#[tokio::test]
async fn a_reported_address_outside_the_networks_is_never_contacted() {
    let (inside, outside) = (Site::start(200).await, Site::start(200).await);
    let http = r#"kind = "http", path = "/up""#;
    let config = [
        checked("q", &format!(r#"{http}, networks = "127.0.0.1/32""#)),
        checked("other", &format!(r#"{http}, networks = "127.0.9.0/24""#)),
        checked("none", http),
    ];
    let muster = Muster::start(&config.concat()).await;
    for pool in ["other", "none"] {
        let path = format!("/v1/pools/{pool}/workers/a");
        let body = json!({ "address": outside.address });
        assert_eq!(muster.send(Method::PUT, &path, body).await.0, 200);
    }
    beat(&muster, "a", json!({ "address": inside.address })).await;
    inside.more_checks().await;
    assert_eq!(
        outside.hits.each_ref().map(|hits| hits.load(SeqCst)),
        [0, 0]
    );
}
