//! The other tests mean little unless the emulator really refuses a careless update.

use google_cloud_auth::credentials::anonymous;
use google_cloud_run_v2::client::WorkerPools;
use google_cloud_run_v2::model::WorkerPoolScaling;
use google_cloud_wkt::FieldMask;
use muster_emulators::cloud_run::Emulator;

use crate::rig::POOL;

#[tokio::test]
async fn the_emulator_refuses_and_records_a_careless_update() {
    let emulator = Emulator::start().await;
    let deployment = emulator.add(POOL);
    let client = WorkerPools::builder()
        .with_endpoint(emulator.endpoint())
        .with_credentials(anonymous::Builder::new().build());
    let client = client.build().await.unwrap();
    let mut whole = client
        .get_worker_pool()
        .set_name(POOL)
        .send()
        .await
        .unwrap();
    whole.scaling.as_mut().unwrap().manual_instance_count = Some(2);
    let (mut no_template, mut no_mode) = (whole.clone(), whole.clone());
    no_template.template = None;
    no_mode.scaling = Some(WorkerPoolScaling::new().set_manual_instance_count(2));

    let narrow = Some("scaling.manual_instance_count");
    for (mask, body, what) in [
        (None, whole.clone(), "mask"),
        (Some("scaling"), whole.clone(), "mask"),
        (narrow, whole.set_etag(""), "etag"),
        (narrow, no_template, "whole"),
        (narrow, no_mode, "whole"),
    ] {
        let mask = mask.map(|path| FieldMask::default().set_paths([path]));
        let update = client.update_worker_pool().set_worker_pool(body);
        let error = update
            .set_or_clear_update_mask(mask)
            .send()
            .await
            .unwrap_err();
        assert_eq!(error.http_status_code(), Some(400));
        let violation = emulator.violations().pop().unwrap();
        assert!(violation.contains(what), "{violation}");
    }
    assert_eq!((emulator.violations().len(), deployment.count()), (5, 0));
}
