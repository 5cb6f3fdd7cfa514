use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster_emulators::lambda::{LambdaEmulator, Refusal};
use muster_provider::{ErrorClass, Exit, Launcher};
use muster_provider_conformance::{LauncherRig, check_launcher};
use muster_provider_lambda::{Invocation, Lambda};

use crate::{account, config, launcher};

const REFUSALS: [(ErrorClass, Refusal); 5] = [
    (
        ErrorClass::Throttled {
            retry_after: Some(Duration::from_secs(2)),
        },
        Refusal::TooManyRequests("CallerRateLimitExceeded", Some("2")),
    ),
    (
        ErrorClass::AtCapacity,
        Refusal::TooManyRequests("ConcurrentInvocationLimitExceeded", None),
    ),
    (
        ErrorClass::Transient,
        Refusal::Error(502, "ResourceNotReadyException"),
    ),
    (
        ErrorClass::Permanent,
        Refusal::Error(502, "KMSDisabledException"),
    ),
    (ErrorClass::OutcomeUnknown, Refusal::HangUp),
];

struct Rig {
    aws: LambdaEmulator,
    lambda: Arc<Lambda>,
    good_exit: Exit,
}

async fn rig(invocation: Invocation, good_exit: Exit) -> Rig {
    let aws = account().await;
    let mut config = config(&aws);
    config.invocation = invocation;
    Rig {
        aws,
        lambda: Arc::new(launcher(config)),
        good_exit,
    }
}

#[async_trait]
impl LauncherRig for Rig {
    fn launcher(&self) -> Arc<dyn Launcher> {
        self.lambda.clone()
    }

    fn good_exit(&self) -> Exit {
        self.good_exit.clone()
    }

    async fn started(&self) -> u32 {
        self.aws.invocations().len() as u32
    }

    async fn finish(&self) {
        self.aws.release();
    }

    fn refusals(&self) -> Vec<ErrorClass> {
        REFUSALS.map(|(class, _)| class).to_vec()
    }

    async fn refuse_next(&self, class: ErrorClass) {
        let (_, refusal) = REFUSALS.into_iter().find(|(of, _)| *of == class).unwrap();
        self.aws.refuse_invoke(refusal);
    }
}

#[tokio::test]
async fn attached_launches_conform() {
    check_launcher(async || rig(Invocation::Attached, Exit::Finished).await).await;
}

#[tokio::test]
async fn async_launches_conform() {
    check_launcher(async || rig(Invocation::Async, Exit::Detached).await).await;
}
