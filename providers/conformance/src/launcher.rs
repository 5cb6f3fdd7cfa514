use std::sync::Arc;

use async_trait::async_trait;
use muster_provider::{ErrorClass, Exit, Launch, Launcher};

use crate::{answer, settles_at};

/// A launcher, and the platform behind it. Workers run until [`finish`](Self::finish) is called.
#[async_trait]
pub trait LauncherRig: Sync {
    /// The launcher under test.
    fn launcher(&self) -> Arc<dyn Launcher>;

    /// What a launch answers when its worker does well: `Finished` or `Detached`.
    fn good_exit(&self) -> Exit;

    /// How many workers the platform has started in all.
    async fn started(&self) -> u32;

    /// Lets every worker end cleanly, those started later too.
    async fn finish(&self);

    /// The ways in which this platform can refuse a launch.
    fn refusals(&self) -> Vec<ErrorClass>;

    /// Makes the platform refuse the next launch in that way.
    async fn refuse_next(&self, class: ErrorClass);
}

/// Runs every check of a launcher, each on a fresh rig.
pub async fn check_launcher<R: LauncherRig>(rig: impl AsyncFn() -> R) {
    looking_starts_nothing(&rig().await).await;
    launches_run_side_by_side_and_start_one_worker_each(&rig().await).await;
    let refusals = rig().await.refusals();
    assert!(!refusals.is_empty(), "every platform can refuse somehow");
    for class in refusals {
        a_refusal_is_classed_and_not_retried(&rig().await, class).await;
    }
}

async fn looking_starts_nothing(rig: &impl LauncherRig) {
    let launcher = rig.launcher();
    let probe = answer(launcher.probe()).await.expect("probe");
    assert!(!probe.summary.is_empty(), "a probe says what it found");
    answer(launcher.limits()).await.expect("limits");
    answer(launcher.stop("never-launched")).await;
    answer(launcher.shutdown()).await;
    assert_eq!(rig.started().await, 0, "workers started by looking");
}

async fn launches_run_side_by_side_and_start_one_worker_each(rig: &impl LauncherRig) {
    let calls: Vec<_> = (0..5)
        .map(|n| {
            let launcher = rig.launcher();
            tokio::spawn(async move { launcher.launch(Launch::new("pool", format!("w{n}"))).await })
        })
        .collect();
    settles_at("workers started", 5, async || rig.started().await).await;
    if rig.good_exit() == Exit::Finished {
        let early = calls.iter().filter(|call| call.is_finished()).count();
        assert_eq!(early, 0, "launches that answered before their worker ended");
    }
    rig.finish().await;
    for call in calls {
        assert_eq!(answer(call).await.expect("no panic"), Ok(rig.good_exit()));
    }
    assert_eq!(rig.started().await, 5, "workers started by five launches");
}

async fn a_refusal_is_classed_and_not_retried(rig: &impl LauncherRig, class: ErrorClass) {
    let launcher = rig.launcher();
    rig.finish().await;
    rig.refuse_next(class).await;
    // Only the first attempt is refused, so a hidden retry would turn this into a success.
    let error = answer(launcher.launch(Launch::new("pool", "refused")))
        .await
        .expect_err("the refusal reaches the caller");
    assert_eq!(error.class(), class, "{error}");
    assert!(!error.to_string().is_empty(), "a refusal names its cause");
    if class != ErrorClass::OutcomeUnknown {
        assert_eq!(rig.started().await, 0, "workers started by {class:?}");
    }
    if class != ErrorClass::Permanent {
        let exit = answer(launcher.launch(Launch::new("pool", "next"))).await;
        assert_eq!(exit, Ok(rig.good_exit()), "the launch after {class:?}");
    }
}
