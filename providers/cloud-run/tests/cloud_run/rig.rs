//! What the tests share.

use std::fmt::Debug;
use std::sync::{Arc, mpsc};

use muster_emulators::cloud_run::{Deployment, Emulator};
use muster_provider::{ErrorClass, Fleet, ProviderError, Rollout};
use muster_provider_cloud_run::{Clients, CloudRun, Config, Credentials};

pub const POOL: &str = "projects/shop/locations/us-central1/workerPools/emails";
pub const SERVICE: &str = "projects/shop/locations/us-central1/services/emails";

/// One fleet on its own emulator. Dropping it checks that no request broke the rules.
pub struct Rig {
    pub emulator: Emulator,
    pub clients: Clients,
    pub deployment: Deployment,
    pub fleet: Arc<CloudRun>,
}

impl Rig {
    pub async fn new(name: &str) -> Self {
        let emulator = Emulator::start().await;
        let clients = Clients::default();
        Self {
            deployment: emulator.add(name),
            fleet: Arc::new(clients.fleet(config(name, emulator.endpoint()))),
            emulator,
            clients,
        }
    }

    /// Another fleet from a clone of the same `Clients`.
    pub fn add(&self, name: &str) -> (Deployment, CloudRun) {
        let config = config(name, self.emulator.endpoint());
        (self.emulator.add(name), self.clients.clone().fleet(config))
    }

    /// The counts that were sent, accepted or not.
    pub fn sent(&self) -> Vec<u32> {
        let writes = self.deployment.writes();
        writes.iter().map(|write| write.count.unwrap()).collect()
    }

    pub async fn rollout(&self) -> Rollout {
        self.fleet.read().await.unwrap().rollout
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.emulator.violations(), [""; 0]);
        }
    }
}

pub fn config(name: &str, endpoint: &str) -> Config {
    let mut config = Config::new(name.parse().unwrap());
    config.endpoint = Some(endpoint.to_owned());
    config.credentials = Credentials::None;
    config
}

/// Checks the class and a part of the message, and gives the whole message.
#[track_caller]
pub fn assert_fails<T: Debug>(
    result: Result<T, ProviderError>,
    class: ErrorClass,
    text: &str,
) -> String {
    let error = result.unwrap_err();
    let message = error.to_string();
    assert_eq!(error.class(), class, "{message}");
    assert!(message.contains(text), "no `{text}` in: {message}");
    message
}

/// Stops the clock until the guard is dropped, so that only `tokio::time::advance` moves it.
///
/// A clock that is merely paused jumps to the next time-out whenever the test waits for a socket.
/// Tokio does not do that while a blocking task runs.
pub fn freeze_clock() -> impl Sized {
    let (guard, dropped) = mpsc::channel::<()>();
    tokio::task::spawn_blocking(move || dropped.recv());
    tokio::time::pause();
    guard
}
