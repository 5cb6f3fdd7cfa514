use std::time::{Duration, Instant};

use muster_emulators::lambda::{Function, Refusal};
use muster_provider::{ErrorClass, Exit, Launcher, Limits, Probe};
use muster_provider_lambda::Invocation;
use tokio::task::JoinSet;

use crate::{account, assert_says, clients, config, launch, launcher};

const FIVE_MINUTES: Option<Duration> = Some(Duration::from_secs(300));

fn reserving(reserved: Option<u32>) -> Function {
    Function {
        reserved,
        ..Function::default()
    }
}

async fn probe_of(function: Function, invocation: Invocation) -> Probe {
    let aws = account().await;
    aws.put_function("emails", function);
    let mut config = config(&aws);
    config.invocation = invocation;
    launcher(config).probe().await.unwrap()
}

#[tokio::test]
async fn limits_tell_no_reserved_concurrency_from_zero() {
    let aws = account().await;
    for reserved in [None, Some(0), Some(40)] {
        aws.put_function("emails", reserving(reserved));
        let limits = launcher(config(&aws)).limits().await;
        assert_eq!(limits, Ok(Limits::new(FIVE_MINUTES, reserved)));
    }
}

#[tokio::test]
async fn every_form_of_name_launches_its_alias_and_reads_the_whole_functions_concurrency() {
    let aws = account().await;
    aws.put_function("emails", reserving(Some(9)));
    aws.release();
    for prefix in [
        "",
        "123456789012:function:",
        "arn:aws:lambda:us-east-1:123456789012:function:",
    ] {
        for (suffix, qualifier) in [("", None), (":live", Some("live"))] {
            let mut config = config(&aws);
            config.function = format!("{prefix}emails{suffix}");
            let lambda = launcher(config);
            assert_eq!(lambda.limits().await.unwrap().workers, Some(9));
            launch(&lambda).await.unwrap();
            assert_eq!(
                aws.invocations().pop().unwrap().qualifier.as_deref(),
                qualifier
            );
        }
    }
}

#[tokio::test]
async fn pools_of_one_function_share_one_look_at_it() {
    let (aws, clients) = (account().await, clients());
    let mut calls = JoinSet::new();
    for _ in 0..20 {
        let lambda = clients.launcher(config(&aws));
        calls.spawn(async move { lambda.limits().await });
    }
    assert_eq!(
        calls.join_all().await,
        vec![Ok(Limits::new(FIVE_MINUTES, None)); 20]
    );
    clients.launcher(config(&aws)).probe().await.unwrap();
    assert_eq!(aws.lookups(), 2);
}

#[tokio::test]
async fn functions_of_one_name_in_two_accounts_are_not_confused() {
    let (first, second, clients) = (account().await, account().await, clients());
    second.put_function("emails", reserving(Some(3)));
    for (aws, workers) in [(first, None), (second, Some(3))] {
        let limits = clients.launcher(config(&aws)).limits().await.unwrap();
        assert_eq!(limits.workers, workers);
    }
}

#[tokio::test]
async fn a_failed_look_up_is_not_remembered() {
    let aws = account().await;
    let lambda = launcher(config(&aws));
    aws.refuse_lookup(Refusal::TooManyRequests("CallerRateLimitExceeded", None));
    let class = lambda.limits().await.unwrap_err().class();
    assert_eq!(class, ErrorClass::Throttled { retry_after: None });
    assert_eq!(lambda.limits().await, Ok(Limits::new(FIVE_MINUTES, None)));
}

#[tokio::test]
async fn sixteen_look_ups_by_many_pools_never_fit_in_one_second() {
    let (aws, clients) = (account().await, clients());
    let start = Instant::now();
    let mut calls = JoinSet::new();
    for n in 0..8 {
        let mut config = config(&aws);
        config.function = format!("function-{n}");
        aws.put_function(&config.function, Function::default());
        let lambda = clients.launcher(config);
        calls.spawn(async move { lambda.limits().await.unwrap() });
    }
    calls.join_all().await;
    assert_eq!(aws.lookups(), 16);
    assert!(start.elapsed() > Duration::from_secs(1));
}

#[tokio::test]
async fn without_leave_to_look_launches_work_and_the_probe_names_each_permission() {
    let aws = account().await;
    aws.deny_lookups();
    let mut config = config(&aws);
    config.invocation = Invocation::Async;
    let lambda = launcher(config);
    assert_eq!(lambda.limits().await, Ok(Limits::default()));
    assert_eq!(launch(&lambda).await, Ok(Exit::Detached));
    let warnings = lambda.probe().await.unwrap().warnings;
    assert_eq!(warnings.len(), 3, "{warnings:?}");
    assert_says(&warnings[0], "lambda:GetFunctionConfiguration");
    assert_says(&warnings[1], "lambda:GetFunctionConcurrency");
    assert_says(&warnings[2], "lambda:GetFunctionEventInvokeConfig");
}

#[tokio::test]
async fn a_probe_of_a_sound_function_has_no_warnings() {
    let attached = probe_of(Function::default(), Invocation::Attached).await;
    assert_eq!(
        attached,
        Probe::new("function emails, time limit 300s, no reserved concurrency")
    );
    let function = Function {
        redelivery: Some((0, 60)),
        ..reserving(Some(5))
    };
    let detached = probe_of(function, Invocation::Async).await;
    assert_eq!(
        detached,
        Probe::new("function emails, time limit 300s, reserved concurrency 5")
    );
}

#[tokio::test]
async fn a_probe_warns_of_each_setting_that_will_hurt() {
    let function = |reserved, redelivery, state| Function {
        redelivery,
        state,
        ..reserving(reserved)
    };
    for (function, expected) in [
        (
            function(Some(0), Some((0, 60)), "Active"),
            &["concurrency is 0"][..],
        ),
        (function(None, Some((0, 60)), "Inactive"), &["Inactive"]),
        (
            function(None, Some((1, 60)), "Active"),
            &["MaximumRetryAttempts to 0"],
        ),
        (
            function(None, Some((0, 61)), "Active"),
            &["MaximumEventAgeInSeconds to 60"],
        ),
        (function(None, None, "Active"), &["attempts is 2", "21600s"]),
    ] {
        let warnings = probe_of(function, Invocation::Async).await.warnings;
        assert_eq!(warnings.len(), expected.len(), "{warnings:?}");
        for (warning, words) in warnings.iter().zip(expected) {
            assert_says(warning, words);
        }
    }
}

#[tokio::test]
async fn a_probe_fails_if_the_function_may_not_be_invoked_but_not_if_it_is_full() {
    let aws = account().await;
    let lambda = launcher(config(&aws));
    aws.refuse_invoke(Refusal::Error(403, "AccessDeniedException"));
    assert_says(lambda.probe().await.unwrap_err(), "lambda:InvokeFunction");
    aws.refuse_invoke(Refusal::TooManyRequests(
        "ConcurrentInvocationLimitExceeded",
        None,
    ));
    assert_says(lambda.probe().await.unwrap().summary, "time limit 300s");
}
