use nix::sys::signal::Signal;

use crate::real::pools::backlog_when;
use crate::real::servers::output_of;
use crate::real::servers::redis_rig::{
    Kind, Rig, assert_seconds, figures, until_check, until_says,
};

const RQ: Kind = Kind {
    source: r#"kind = "rq""#,
    acl: "~rq* +llen +lindex +zcard +zcount +zrangebyscore +hget +hmget +scan +exists +sismember +srandmember",
    key: "rq:queue:default",
    events: "Klz",
    client: &["python3", "rq_client.py"],
};

#[tokio::test]
#[ignore = "needs real servers"]
async fn rq_does_what_every_redis_kind_must() {
    let add = async |rig: &Rig| rig.client("add 1").await;
    Rig::start(RQ).await.does_what_every_kind_must(add).await;
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn queued_due_and_abandoned_jobs_count_but_not_deferred_or_suspended_ones() {
    let rig = Rig::start(RQ).await;
    rig.redis.cli(&["SET", "hold", "1"]).await;
    for jobs in [
        "add 3",
        "add-dependent",
        "add 5 0 other",
        "add 1 280",
        "add 1 86400",
    ] {
        rig.client(jobs).await;
    }
    let muster = rig.observe("").await;
    let backlog = figures(&muster, [3, 0, 1]).await;
    assert_seconds(&backlog, "oldest_seconds", 0.0..300.0);
    assert_seconds(&backlog, "next_due_seconds", 1.0..280.0);

    let mut worker = rig.worker("work-unscheduled");
    figures(&muster, [2, 1, 1]).await;
    worker.signal(Signal::SIGKILL);
    worker.stop();
    // A job is in both places while its process starts. One that is only taken counts too.
    let started = rig.redis.cli(&["ZRANGE", "rq:wip:default", "0", "0"]).await;
    let (id, taken) = (
        started.split(':').next().unwrap(),
        "rq:queue:default:intermediate",
    );
    rig.redis.cli(&["RPUSH", taken, id, "unstarted"]).await;
    figures(&muster, [2, 2, 1]).await;
    rig.redis.cli(&["DEL", taken]).await;
    rig.client("add 1 -1000").await;
    assert_seconds(
        &figures(&muster, [3, 1, 1]).await,
        "oldest_seconds",
        1000.0..1300.0,
    );
    rig.client("suspend").await;
    figures(&muster, [0, 1, 0]).await;

    output_of(rig.command("add 2").env("RQ_KEY_PREFIX", "rq2")).await;
    figures(&rig.observe(r#", prefix = "rq2""#).await, [2, 0, 0]).await;
    until_check(
        &rig.source(r#", queue = "others""#),
        "",
        "similar queues: `rq:queue:other`",
    )
    .await;
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn the_total_of_begun_jobs_outlasts_a_worker_and_is_not_given_while_one_serves_two_queues() {
    let rig = Rig::start(RQ).await;
    let muster = rig.observe("").await;
    assert_eq!(figures(&muster, [0, 0, 0]).await["begun_total"], 0);
    let mut worker = rig.worker("work-unscheduled");
    rig.client("add 3").await;
    backlog_when(&muster, "q", |backlog| backlog["begun_total"] == 3).await;
    assert_eq!(
        figures(&rig.observe("").await, [0, 0, 0]).await["begun_total"],
        0
    );
    worker.stop();

    let mut worker = rig.worker("work-two");
    backlog_when(&muster, "q", |backlog| backlog["begun_total"].is_null()).await;
    rig.client("add 2 0 other").await;
    until_says(&rig.redis, "SCARD done", "5").await;
    worker.stop();
    rig.client("add 1").await;
    assert_eq!(figures(&muster, [1, 0, 0]).await["begun_total"], 3);
    until_check(
        &rig.source(", prefix = 'rq2'"),
        "",
        r#"set `prefix = \"rq\"`"#,
    )
    .await;
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn an_rq_job_due_soon_wakes_a_worker_and_one_due_tomorrow_does_not() {
    Rig::start(RQ)
        .await
        .wakes_for_a_task_due_soon_but_not_for_one_due_tomorrow()
        .await;
}
