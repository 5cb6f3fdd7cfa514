//! The fake provider, on a virtual clock.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster_provider::{ErrorClass, Exit, Fleet, Launch, Launcher};
use muster_provider_conformance::{FleetRig, LauncherRig, check_fleet, check_launcher};
use muster_provider_fake::{Config, Fake, Fault, Op, Work};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

const REFUSALS: [ErrorClass; 6] = [
    ErrorClass::Throttled {
        retry_after: Some(Duration::from_secs(2)),
    },
    ErrorClass::AtCapacity,
    ErrorClass::Conflict,
    ErrorClass::Transient,
    ErrorClass::Permanent,
    ErrorClass::OutcomeUnknown,
];

struct UntilTold(CancellationToken);

#[async_trait]
impl Work for UntilTold {
    async fn run(&self) {
        self.0.cancelled().await;
    }
}

struct Rig {
    fake: Arc<Fake>,
    finish: CancellationToken,
}

async fn rig() -> Rig {
    let finish = CancellationToken::new();
    let fake = Fake::new(Config::default()).with_work(Arc::new(UntilTold(finish.clone())));
    Rig {
        fake: Arc::new(fake),
        finish,
    }
}

fn fake(startup: u64, lifetime: u64, limit: Option<u32>) -> Fake {
    let mut config = Config::default();
    config.startup = Duration::from_secs(startup);
    config.lifetime = Duration::from_secs(lifetime);
    config.limit = limit;
    Fake::new(config)
}

#[async_trait]
impl LauncherRig for Rig {
    fn launcher(&self) -> Arc<dyn Launcher> {
        self.fake.clone()
    }
    fn good_exit(&self) -> Exit {
        Exit::Finished
    }
    async fn started(&self) -> u32 {
        self.fake
            .record()
            .calls()
            .filter(|call| call.result == Some(Ok(())))
            .count() as u32
    }
    async fn finish(&self) {
        self.finish.cancel();
    }
    fn refusals(&self) -> Vec<ErrorClass> {
        REFUSALS.into()
    }
    async fn refuse_next(&self, class: ErrorClass) {
        self.fake.set_fault(Fault::Refuse(class), Some(1));
    }
}

#[async_trait]
impl FleetRig for Rig {
    fn fleet(&self) -> Arc<dyn Fleet> {
        self.fake.clone()
    }
    async fn running(&self) -> u32 {
        self.fake.running()
    }
    async fn remove_one(&self) {
        self.fake.set_running(self.fake.running() - 1);
    }
    fn refusals(&self) -> Vec<ErrorClass> {
        REFUSALS.into()
    }
    async fn refuse_next(&self, class: ErrorClass) {
        self.fake.set_fault(Fault::Refuse(class), Some(1));
    }
}

#[tokio::test(start_paused = true)]
async fn it_conforms_in_both_models() {
    check_launcher(rig).await;
    check_fleet(rig).await;
}

#[tokio::test(start_paused = true)]
async fn a_launched_worker_ends_after_its_start_up_and_lifetime_and_frees_its_place() {
    let (fake, began) = (fake(2, 10, Some(1)), Instant::now());
    let (first, second) = tokio::join!(
        fake.launch(Launch::new("p", "a")),
        fake.launch(Launch::new("p", "b"))
    );
    assert_eq!(first, Ok(Exit::Finished));
    assert_eq!(second.unwrap_err().class(), ErrorClass::AtCapacity);
    assert_eq!(
        (began.elapsed(), fake.running()),
        (Duration::from_secs(12), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_fleet_is_ready_after_its_start_up_and_refuses_to_pass_its_limit() {
    let fake = fake(20, 1, Some(3));
    fake.resize(3).await.unwrap();
    sleep(Duration::from_secs(19)).await;
    assert_eq!(fake.read().await.unwrap().ready, Some(0));
    sleep(Duration::from_secs(1)).await;
    assert_eq!(fake.read().await.unwrap().ready, Some(3));
    assert_eq!(
        fake.resize(4).await.unwrap_err().class(),
        ErrorClass::AtCapacity
    );
    assert_eq!(fake.running(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_hung_call_is_recorded_at_once_and_goes_ahead_when_the_fault_is_cleared() {
    let fake = fake(0, 1, None);
    fake.set_fault(Fault::Hang, None);
    let clear = async {
        sleep(Duration::from_secs(120)).await;
        let call = fake.record().calls().next().cloned().unwrap();
        assert_eq!(
            (call.op, call.count, call.result, fake.running()),
            (Op::Resize, 2, None, 0)
        );
        fake.clear_fault();
    };
    assert_eq!(tokio::join!(fake.resize(2), clear).0, Ok(()));
    assert_eq!(fake.running(), 2);
}

#[tokio::test(start_paused = true)]
async fn the_record_keeps_only_the_latest_calls() {
    let fake = fake(0, 1, None);
    for call in 0..10_005 {
        fake.resize(call % 7).await.unwrap();
    }
    let record = fake.record();
    assert_eq!((record.calls().count(), record.dropped()), (10_000, 5));
    assert_eq!(record.calls().next().unwrap().count, 5);
}
