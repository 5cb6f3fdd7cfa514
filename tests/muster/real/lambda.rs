use serde_json::json;

use super::servers::{Ministack, Redis, output_of, project, python};
use crate::support::{Muster, assert_has, run_with_config};

#[tokio::test]
#[ignore = "needs real servers"]
async fn lambda_functions_drain_a_redis_list_within_their_reserved_concurrency() {
    let (redis, aws) = tokio::join!(Redis::start(), Ministack::start());
    let env = json!({ "REDIS_URL": redis.url(), "IDLE_SECONDS": "1" }).to_string();
    let worker = project("infra/examples/redis/worker.py");
    let mut deploy = python("tests/muster/real/deploy_function.py");
    output_of(deploy.args([&aws.url, &worker, "3", &env, "redis"])).await;
    let config = format!(
        r#"[pools.emails]
        max = 10
        slots = 4
        source = {{ kind = "redis-list", url = "{}", key = "emails", processing_key = "emails:processing" }}
        provider = {{ kind = "lambda", function = "worker", endpoint = "{}" }}"#,
        redis.url(),
        aws.url
    );
    let checked = run_with_config(&config, &["check"]).await;
    assert_has(&checked.stdout, &["every probe passed"]);

    let muster = Muster::start(&config).await;
    muster
        .pool_when("emails", |pool| pool["ceiling"] == 3)
        .await;
    redis.push_tasks(60, 0.5).await;
    muster.miss("emails", 60).await;
    redis.until_done(60).await;
    muster.until_empty("emails").await;
    let decisions = muster.decisions("emails").await;
    assert!(
        decisions
            .iter()
            .any(|decision| decision["limited_by"] == "ceiling")
    );
    assert!(
        decisions
            .iter()
            .all(|decision| decision["outcome"]["status"] != "failed"),
        "{decisions:#?}"
    );
}
