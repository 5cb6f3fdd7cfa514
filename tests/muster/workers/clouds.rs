//! The Python example as a Lambda worker and as a Cloud Run worker, beside the emulators.

use muster_emulators::cloud_run::Emulator;
use muster_emulators::lambda::{Function, LambdaEmulator};
use nix::sys::signal::Signal;

use super::*;
use crate::support::{BacklogServer, Child, until};

fn worker(muster: &Muster) -> Command {
    let mut command = Command::new(&*PYTHON);
    command
        .args(["-SB", &format!("{SCRIPTS}/beating.py")])
        .current_dir(&muster.folder)
        .env_clear()
        .envs([("PYTHONPATH", EXAMPLE), ("HEARTBEAT_SECONDS", "0.1")]);
    command
}

#[tokio::test]
async fn an_async_lambda_worker_counts_until_it_says_goodbye_or_falls_silent() {
    let lambda = LambdaEmulator::start().await;
    lambda.put_function("f", Function::default());
    let muster = Muster::start(&format!(
        r#"[pools.q]
        min = 1
        max = 1
        heartbeat = {{ every = "500ms", misses = 5 }}
        provider = {{ kind = "lambda", function = "f", invocation = "async", endpoint = "{}" }}"#,
        lambda.endpoint()
    ))
    .await;
    let launches =
        async |count| until(async || lambda.invocations(), |all| all.len() >= count).await;
    for (index, ending) in [Signal::SIGTERM, Signal::SIGKILL].into_iter().enumerate() {
        let payload = launches(index + 1).await.remove(index).payload;
        let mut child = Child::spawn(worker(&muster).arg(payload.to_string()));
        let id = payload["muster"]["worker"].as_str().unwrap();
        muster
            .pool_when("q", |pool| ids(pool, "ready") == [id])
            .await;
        assert_eq!(lambda.invocations().len(), index + 1);
        child.signal(ending);
    }
    launches(3).await;
}

#[tokio::test]
async fn cloud_run_shrinks_only_once_a_pause_of_intake_has_emptied_every_worker() {
    let resource = "projects/p/locations/us-central1/workerPools/w";
    let cloud = Emulator::start().await;
    let fleet = cloud.add(resource);
    fleet.set_count(2);
    let source = BacklogServer::start(r#"{"waiting":0,"in_flight":8}"#).await;
    let muster = Muster::start(&format!(
        r#"[pools.q]
        min = 1
        max = 2
        slots = 4
        warm_reserve = 0
        task_time = "1m"
        utilization = 1
        interval = "200ms"
        stabilization = "0s"
        hold = "0s"
        drain = "16s"
        pause_intake = true
        heartbeat.every = "1h"
        source = {{ kind = "http", url = "{}", poll = "50ms" }}
        provider = {{ kind = "cloud-run", resource = "{resource}", endpoint = "{}", credentials = "none" }}"#,
        source.url,
        cloud.endpoint()
    ))
    .await;
    let file = |name: &str| muster.folder.path().join(name);
    let env = [("MUSTER_URL", muster.url.as_str()), ("MUSTER_POOL", "q")];
    std::fs::write(file("first.task"), "").unwrap();
    let _example = Child::spawn(worker(&muster).envs(env));
    beat(&muster, "other", json!({ "busy": 0 })).await;
    muster
        .pool_when("q", |pool| ids(pool, "ready").len() == 2)
        .await;
    until(async || file("first.held").exists(), |&held| held).await;

    source.answer(200, r#"{"waiting":0,"in_flight":1}"#);
    let idle_worker_is_told = async || beat(&muster, "other", json!({ "busy": 0 })).await;
    until(idle_worker_is_told, |&told| told).await;
    for _ in 0..3 {
        assert!(idle_worker_is_told().await && fleet.writes().is_empty());
    }

    fleet.hold();
    std::fs::remove_file(file("first.held")).unwrap();
    until(async || fleet.count(), |&count| count == 1).await;
    std::fs::write(file("second.task"), "").unwrap();
    source.more_polls(5).await;
    assert!(file("second.task").exists());

    fleet.release();
    until(async || file("second.held").exists(), |&held| held).await;
    std::fs::remove_file(file("second.held")).unwrap();
    assert!(has_decided(&muster, "scale_in").await && !has_decided(&muster, "drain_expired").await);
    assert_eq!(cloud.violations(), Vec::<String>::new());
}
