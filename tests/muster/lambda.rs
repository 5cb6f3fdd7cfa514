//! The `lambda` provider through the real SDK, against an emulator.

use muster_emulators::lambda::{ASSUMED_ACCESS_KEY, Function, LambdaEmulator, Refusal};

use crate::support::{Muster, until};

async fn start(lambda: &LambdaEmulator, more: &str) -> Muster {
    lambda.put_function("f", Function::default());
    let config = format!(
        r#"[pools.q]
        max = 20
        task_time = "1h"
        [pools.q.provider]
        kind = "lambda"
        function = "f"
        endpoint = "{}"
        {more}"#,
        lambda.endpoint()
    );
    Muster::start(&config).await
}

#[tokio::test]
async fn attached_workers_carry_the_payload_and_the_role_and_their_end_is_seen() {
    let lambda = LambdaEmulator::start().await;
    let role = "arn:aws:iam::123456789012:role/launch";
    lambda.put_role(role, Some("hunter2"));
    let muster = start(
        &lambda,
        &format!("role = \"{role}\"\nexternal_id = \"${{SECRET}}\"\npayload = {{ n = [1] }}"),
    )
    .await;
    muster.miss("q", 3).await;
    until(async || lambda.running(), |&running| running == 3).await;
    for invoked in lambda.invocations() {
        assert!(invoked.attached && invoked.access_key == ASSUMED_ACCESS_KEY);
        assert!(
            invoked.payload["n"][0] == 1 && invoked.payload["muster"]["pool"] == "q",
            "{}",
            invoked.payload
        );
    }
    lambda.release();
    muster.until_empty("q").await;
}

#[tokio::test]
async fn a_throttled_async_launch_is_made_again_by_the_pool() {
    let lambda = LambdaEmulator::start().await;
    lambda.refuse_invoke(Refusal::TooManyRequests(
        "CallerRateLimitExceeded",
        Some("1"),
    ));
    let muster = start(&lambda, "invocation = \"async\"").await;
    muster.miss("q", 1).await;
    let invocations = until(
        async || lambda.invocations(),
        |invocations| !invocations.is_empty(),
    )
    .await;
    assert!(!invocations[0].attached);
    assert!(
        muster
            .decisions("q")
            .await
            .iter()
            .any(|decision| decision["reason"]["code"] == "provider_backoff")
    );
}
