//! What every fleet must do.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster_emulators::cloud_run::Fault;
use muster_provider::{ErrorClass, Fleet};
use muster_provider_conformance::{FleetRig, check_fleet};

use crate::rig::{POOL, Rig, SERVICE};

#[async_trait]
impl FleetRig for Rig {
    fn fleet(&self) -> Arc<dyn Fleet> {
        self.fleet.clone()
    }

    async fn running(&self) -> u32 {
        self.deployment.running()
    }

    async fn remove_one(&self) {
        self.deployment.set_count(self.deployment.count() - 1);
    }

    fn refusals(&self) -> Vec<ErrorClass> {
        vec![
            ErrorClass::Throttled {
                retry_after: Some(Duration::from_secs(7)),
            },
            ErrorClass::AtCapacity,
            ErrorClass::Conflict,
            ErrorClass::Transient,
            ErrorClass::Permanent,
            ErrorClass::OutcomeUnknown,
        ]
    }

    async fn refuse_next(&self, class: ErrorClass) {
        self.deployment.fail_next_write(match class {
            ErrorClass::Transient => return self.deployment.fail_next_read(Fault::Unavailable),
            ErrorClass::Throttled { .. } => Fault::Throttled(Some(7)),
            ErrorClass::AtCapacity => Fault::OverQuota,
            ErrorClass::Conflict => Fault::Conflict,
            ErrorClass::Permanent => Fault::Denied,
            _ => Fault::Unavailable,
        });
    }
}

async fn slow_rig(name: &str) -> Rig {
    let rig = Rig::new(name).await;
    rig.deployment.set_operation_time(Duration::from_millis(20));
    rig
}

#[tokio::test]
async fn a_worker_pool_conforms() {
    check_fleet(async || slow_rig(POOL).await).await;
}

#[tokio::test]
async fn a_service_conforms() {
    check_fleet(async || slow_rig(SERVICE).await).await;
}
