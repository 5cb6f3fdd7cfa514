use async_trait::async_trait;
use muster_provider::{Exit, Launch, Launcher, Limits, Probe, ProviderError};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::{Fake, Op};

/// Takes a worker off the fake's list however its launch ends, by being dropped too.
struct Listed<'a>(&'a Fake, &'a str);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.state().workers.retain(|worker| worker.id != self.1);
    }
}

#[async_trait]
impl Launcher for Fake {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        Ok(self.describe())
    }

    /// The limit is not stated, so that a pool has to learn it as it would a real one.
    async fn limits(&self) -> Result<Limits, ProviderError> {
        Ok(Limits::new(Some(self.config().lifetime), None))
    }

    async fn launch(&self, launch: Launch) -> Result<Exit, ProviderError> {
        let stop = CancellationToken::new();
        self.admit(Op::Launch, 1, |state| {
            let fits = self.has_room_for(state.workers.len() + 1);
            state
                .workers
                .extend(fits.then(|| self.new_worker(launch.worker.clone(), stop.clone())));
            fits
        })
        .await?;
        launch.sent();
        let _listed = Listed(self, &launch.worker);
        let limit = self.config().startup.saturating_add(self.config().lifetime);
        stop.run_until_cancelled(timeout(limit, self.life())).await;
        Ok(Exit::Finished)
    }

    async fn stop(&self, worker: &str) {
        drop(Listed(self, worker));
    }

    async fn shutdown(&self) {
        self.state().workers.clear();
    }
}
