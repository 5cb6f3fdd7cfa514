//! Resource names, endpoints and credentials.

use std::path::{Path, PathBuf};

use muster_provider::{ErrorClass, Fleet};
use muster_provider_cloud_run::{Clients, CloudRun, Config, Credentials, Resource};
use serde_json::json;

use crate::rig::{POOL, Rig, SERVICE, assert_fails, config};

#[test]
fn a_full_name_is_printed_as_it_was_written() {
    for name in [
        POOL,
        SERVICE,
        "projects/123456789012/locations/europe-west1/services/a",
        "projects/example.com:shop/locations/us-east4/workerPools/a-1",
    ] {
        assert_eq!(name.parse::<Resource>().unwrap().to_string(), name);
    }
}

#[test]
fn a_bad_name_is_refused_with_its_mend() {
    let shape = "projects/PROJECT/locations/REGION/workerPools/NAME";
    for (name, mend) in [
        (String::new(), shape),
        ("emails".into(), shape),
        (format!("{POOL}/"), shape),
        (format!("{POOL}/revisions/r"), shape),
        (POOL.replace("workerPools", "jobs"), shape),
        (POOL.replace("shop", ".."), "the project is not valid; use"),
        (
            POOL.replace("us-central1", "-"),
            "the region is not valid; use",
        ),
        (POOL.replace("emails", ""), "the name is not valid; use"),
        (POOL.replace("emails", "Emails"), "lower-case"),
        (POOL.replace("emails", "a?b=c"), "lower-case"),
        (POOL.replace("emails", "a%2fb"), "lower-case"),
        (POOL.replace("emails", &"a".repeat(64)), "1 to 63"),
    ] {
        let error = name.parse::<Resource>().unwrap_err();
        assert!(error.contains(mend), "{name}: {error}");
    }
}

#[test]
fn a_new_config_means_googles_endpoint_and_default_credentials() {
    let config = Config::new(POOL.parse().unwrap());
    assert_eq!(
        (config.endpoint, config.credentials),
        (None, Credentials::Default)
    );
}

#[test]
fn a_fleet_is_made_without_a_runtime_or_its_key_file() {
    let mut config = config(POOL, "not a URL");
    config.credentials = Credentials::File(scratch("absent"));
    assert!(format!("{:?}", Clients::default().fleet(config)).contains("emails"));
}

#[tokio::test]
async fn an_endpoint_that_is_not_a_url_is_permanent() {
    let rig = Rig::new(POOL).await;
    for endpoint in [
        "",
        "http://",
        rig.emulator.endpoint().trim_start_matches("http://"),
    ] {
        let fleet = rig.clients.fleet(config(POOL, endpoint));
        assert_fails(fleet.read().await, ErrorClass::Permanent, "`endpoint`");
    }
}

fn scratch(name: &str) -> PathBuf {
    let file = format!("cloud-run-{name}-{}.json", std::process::id());
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(file)
}

fn with_key(rig: &Rig, path: &Path) -> CloudRun {
    let mut config = config(POOL, rig.emulator.endpoint());
    config.credentials = Credentials::File(path.to_owned());
    rig.clients.fleet(config)
}

#[tokio::test]
async fn a_bad_key_file_is_permanent_is_never_quoted_and_is_read_again() {
    let rig = Rig::new(POOL).await;
    let path = scratch("key");
    let fleet = with_key(&rig, &path);
    let broken_key = json!({
        "type": "service_account",
        "project_id": "shop",
        "client_email": "muster@example.test",
        "private_key_id": "1",
        "private_key": "-----BEGIN hunter2\n",
    });
    for (contents, text) in [
        ("hunter2".to_owned(), "is not a service account key"),
        ("\"hunter2\"".to_owned(), "is not a service account key"),
        (broken_key.to_string(), "no access token"),
    ] {
        std::fs::write(&path, contents).unwrap();
        let message = assert_fails(fleet.resize(1).await, ErrorClass::Permanent, text);
        assert!(!message.contains("hunter2"), "{message}");
    }
    std::fs::remove_file(&path).unwrap();
    assert_fails(
        fleet.read().await,
        ErrorClass::Permanent,
        ".json cannot be read",
    );
    assert_eq!(rig.deployment.reads(), 0);
}

#[tokio::test]
async fn a_key_given_in_place_of_its_path_is_not_quoted() {
    let rig = Rig::new(POOL).await;
    let fleet = with_key(&rig, Path::new(r#"{"private_key": "hunter2"}"#));
    let message = assert_fails(fleet.read().await, ErrorClass::Permanent, "the path of");
    assert!(!message.contains("hunter2"), "{message}");
}
