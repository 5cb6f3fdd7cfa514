use std::time::Duration;

use muster_emulators::lambda::Refusal::{Error, HangUp, TooManyRequests};
use muster_provider::ErrorClass::{self, AtCapacity, OutcomeUnknown, Permanent, Transient};
use muster_provider::Launcher;
use muster_provider_lambda::Config;
use tokio::net::TcpSocket;

use crate::{SECRET, account, assert_says, config, launch, launcher};

fn throttled(seconds: Option<u64>) -> ErrorClass {
    ErrorClass::Throttled {
        retry_after: seconds.map(Duration::from_secs),
    }
}

#[tokio::test]
async fn every_refusal_has_its_class_and_its_mend_and_quotes_no_payload() {
    let aws = account().await;
    aws.release();
    let mut config = config(&aws);
    config.payload.insert("password".to_owned(), SECRET.into());
    let lambda = launcher(config);
    #[rustfmt::skip]
    let table = [
        (TooManyRequests("ConcurrentInvocationLimitExceeded", Some("1")), AtCapacity, "quota"),
        (TooManyRequests("ReservedFunctionConcurrentInvocationLimitExceeded", None), AtCapacity, "reserved"),
        (TooManyRequests("FunctionInvocationRateLimitExceeded", Some("7")), throttled(Some(7)), "too often"),
        (TooManyRequests("ReservedFunctionInvocationRateLimitExceeded", None), throttled(None), "too often"),
        (TooManyRequests("CallerRateLimitExceeded", Some("-1")), throttled(None), "too often"),
        (TooManyRequests("SomethingNew", Some("18446744073709551615")), throttled(Some(300)), "too often"),
        (Error(429, ""), throttled(None), "HTTP 429"),
        (Error(502, "EC2ThrottledException"), throttled(None), "EC2ThrottledException"),
        (Error(502, "SubnetIPAddressLimitReachedException"), AtCapacity, "add subnets"),
        (Error(409, "ResourceConflictException"), Transient, "not ready"),
        (Error(502, "ResourceNotReadyException"), Transient, "waking"),
        (Error(408, "EFSMountTimeoutException"), Transient, "file system"),
        (Error(403, "ExpiredTokenException"), Transient, "renew"),
        (Error(403, "AccessDeniedException"), Permanent, "allow lambda:InvokeFunction"),
        (Error(403, "InvalidSignatureException"), Permanent, "clock"),
        (Error(404, "ResourceNotFoundException"), Permanent, "check `function`"),
        (Error(413, "RequestTooLargeException"), Permanent, "shrink `payload`"),
        (Error(502, "KMSAccessDeniedException"), Permanent, "KMS key"),
        (Error(502, "InvalidSubnetIDException"), Permanent, "subnets"),
        (Error(502, "InvalidRuntimeException"), Permanent, "deploy"),
        (Error(400, "InvalidRequestContentException"), Permanent, "InvalidRequestContentException"),
        (Error(400, "not a code: hunter2"), Permanent, "HTTP 400"),
        (Error(307, ""), Permanent, "`endpoint`"),
        (Error(500, "ServiceException"), OutcomeUnknown, "ServiceException"),
        (Error(502, "SomethingNewException"), OutcomeUnknown, "SomethingNewException"),
        (Error(504, ""), OutcomeUnknown, "HTTP 504"),
    ];
    for (refusal, class, words) in table {
        aws.refuse_invoke(refusal.clone());
        let error = launch(&lambda).await.unwrap_err();
        assert_eq!(error.class(), class, "{refusal:?}: {error}");
        assert_says(&error, "function emails: ");
        assert_says(&error, words);
    }
    assert_eq!(aws.invocations(), []);
}

#[tokio::test]
async fn a_connection_lost_after_sending_leaves_the_outcome_unknown() {
    let aws = account().await;
    aws.refuse_invoke(HangUp);
    let error = launch(&launcher(config(&aws))).await.unwrap_err();
    assert_eq!(error.class(), OutcomeUnknown, "{error}");
    assert_says(error, "connection was lost");
    assert_eq!(aws.running(), 1);
}

#[tokio::test]
async fn a_failure_to_connect_is_known_to_have_started_nothing() {
    // Bound but not listening: the port refuses, and no other test can take it.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let mut config = config(&account().await);
    config.endpoint = Some(format!("http://{}", closed.local_addr().unwrap()));
    let error = launch(&launcher(config)).await.unwrap_err();
    assert_eq!(error.class(), Transient, "{error}");
    assert_says(error, "cannot connect");
}

#[tokio::test]
async fn a_read_never_has_an_unknown_outcome() {
    let aws = account().await;
    let lambda = launcher(config(&aws));
    aws.refuse_invoke(HangUp);
    assert_eq!(lambda.probe().await.unwrap_err().class(), Transient);
    aws.refuse_lookup(Error(500, "ServiceException"));
    assert_eq!(lambda.limits().await.unwrap_err().class(), Transient);
}

#[tokio::test]
async fn a_config_that_cannot_work_is_permanent_and_names_the_key() {
    let aws = account().await;
    let with = |change: &dyn Fn(&mut Config)| {
        let mut config = config(&aws);
        change(&mut config);
        config
    };
    let with_password = aws.endpoint().replace("//", &format!("//me:{SECRET}@"));
    for (config, words) in [
        (with(&|config| config.region = None), "set `region`"),
        (
            with(&|config| config.region = Some("us\neast".to_owned())),
            "`region`",
        ),
        (
            with(&|config| config.endpoint = Some("no url".to_owned())),
            "`endpoint`",
        ),
        (
            with(&|config| config.endpoint = Some(with_password.clone())),
            "`endpoint`",
        ),
        (with(&|config| config.function.clear()), "`function`"),
        (
            with(&|config| config.function = "arn:::é/?".to_owned()),
            "`function`",
        ),
    ] {
        let error = launch(&launcher(config)).await.unwrap_err();
        assert_eq!(error.class(), Permanent, "{error}");
        assert_says(error, words);
    }
}

#[test]
fn debug_output_hides_the_external_id_and_the_payload() {
    let mut config = Config::new("emails");
    config.external_id = Some(SECRET.to_owned());
    config.payload.insert(SECRET.to_owned(), SECRET.into());
    assert_says(format!("{config:?}"), "emails");
    assert_says(format!("{:?}", launcher(config)), "emails");
}
