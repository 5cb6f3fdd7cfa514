//! kill -9 at random moments, under load, with real workers on a real queue.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;

use super::servers::{Redis, project};
use crate::support::{Muster, query, until};

const ROUNDS: usize = 50;
const MAX: usize = 3;
const POOLS: [&str; 3] = ["polled", "fleet", "unpolled"];

fn config(redis: &Redis) -> String {
    let url = redis.url();
    let command = json!([
        "python3",
        project("tests/muster/real/counted_worker.py"),
        project("infra/examples/redis/worker.py")
    ]);
    let pool = |name: &str, model: &str, idle: &str| {
        format!(
            r#"[pools.{name}]
            max = {MAX}
            slots = 2
            task_time = "300ms"
            startup = "300ms"
            wait_target = "100ms"
            interval = "200ms"
            provider = {{ kind = "process", model = "{model}", command = {command}, env = {{ REDIS_URL = "{url}", QUEUE = "{name}", SLOTS = "2", IDLE_SECONDS = "{idle}" }} }}
            "#
        )
    };
    let source = |name: &str| {
        format!(
            r#"source = {{ kind = "redis-list", url = "{url}", key = "{name}", processing_key = "{name}:processing", poll = "100ms" }}
            "#
        )
    };
    let parts = [
        pool("polled", "invoke", "0.4"),
        source("polled"),
        pool("fleet", "fleet", "inf"),
        source("fleet"),
        "warm_reserve = 0\nstabilization = \"200ms\"\nhold = \"200ms\"\nevent_cooldown = \"100ms\"\n".into(),
        pool("unpolled", "invoke", "0.4"),
    ];
    parts.concat()
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn fifty_kills_lose_no_task_and_no_event_and_never_pass_max() {
    let redis = Redis::start().await;
    let mut muster = Muster::start(&config(&redis)).await;
    let (url, killing) = (RefCell::new(muster.url.clone()), Cell::new(true));
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();
    let seed = fastrand::u64(..);
    println!("seed {seed}");

    let kill = async {
        let mut random = fastrand::Rng::with_seed(seed);
        for round in 0..ROUNDS {
            sleep(Duration::from_millis(random.u64(0..800))).await;
            muster.kill();
            if round % 5 == 0 {
                // This one dies while it starts.
                muster.spawn_again();
                sleep(Duration::from_millis(random.u64(0..40))).await;
                muster.kill();
            }
            muster.restart().await;
            url.replace(muster.url.clone());
        }
        killing.set(false);
    };
    // Bursts with lulls between them, so that workers keep starting and leaving.
    let produce = async {
        let mut random = fastrand::Rng::with_seed(!seed);
        let mut sent = Vec::new();
        while killing.get() {
            let burst = sent.len()..sent.len() + random.usize(1..24);
            let tasks = burst
                .clone()
                .map(|id| json!({ "id": id, "seconds": 0.3 }).to_string());
            let tasks: Vec<_> = tasks.collect();
            for pool in POOLS {
                let words = ["RPUSH", pool]
                    .into_iter()
                    .chain(tasks.iter().map(String::as_str));
                redis.cli(&words.collect::<Vec<_>>()).await;
            }
            for id in burst {
                let events = json!(POOLS.map(|pool| json!({ "queue": pool, "id": id })));
                let post = async || {
                    let request = client.post(format!("{}/v1/events", url.borrow()));
                    request
                        .json(&events)
                        .send()
                        .await
                        .map(|answer| answer.status())
                };
                let _ = until(post, |status| {
                    status.as_ref().is_ok_and(|&status| status == 202)
                })
                .await;
                sent.push(json!({ "queue": "unpolled", "id": id }));
            }
            sleep(Duration::from_millis(random.u64(0..2000))).await;
        }
        sent
    };
    let ((), sent) = tokio::join!(kill, produce);

    for pool in POOLS {
        let done = async || redis.cli(&["SORT", &format!("{pool}:done")]).await;
        let done = until(done, |done| done.lines().count() >= sent.len()).await;
        let ids = done.lines().map(|id| id.parse::<usize>().unwrap());
        assert!(ids.eq(0..sent.len()), "{pool} did {done}");

        let log = std::fs::read_to_string(muster.path(&format!("{pool}.alive"))).unwrap();
        let starts: Vec<_> = log
            .lines()
            .map(|line| line.split_once(' ').unwrap())
            .collect();
        let most = starts.iter().map(|(alive, _)| alive.parse().unwrap()).max();
        assert_eq!(most, Some(MAX), "the most workers of {pool} at once");
        let workers: HashSet<_> = starts.iter().map(|(_, worker)| worker).collect();
        assert_eq!(workers.len(), starts.len(), "{pool} launched one twice");
        println!("{pool}: {} tasks, {} workers", sent.len(), starts.len());
    }

    let (_, receipt) = muster.post(Value::from(sent.clone())).await;
    assert_eq!(receipt, json!({ "accepted": 0, "repeated": sent.len() }));
    assert!(muster.child.stop().success());
    let counted = "SELECT i.match_failures || ' ' || p.match_failures \
        FROM muster_inbox i JOIN muster_pools p ON name = pool";
    assert_eq!(
        query(&muster.path("muster.db"), counted).await,
        [format!("{0} {0}", sent.len())],
        "events stored, and events taken in"
    );
}
