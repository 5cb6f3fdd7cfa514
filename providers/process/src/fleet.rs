use async_trait::async_trait;
use muster_provider::{ErrorClass, Fleet, FleetState, Probe, ProviderError, Rollout};

use crate::{Process, lock};

#[async_trait]
impl Fleet for Process {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        self.find_program()
    }

    async fn read(&self) -> Result<FleetState, ProviderError> {
        let state = lock(&self.state);
        let mut fleet = FleetState::new(state.wanted().count() as u32);
        fleet.draining = (state.workers.len() as u32).saturating_sub(fleet.count);
        if let Some(how) = &state.failure {
            fleet.rollout = Rollout::Failed(ProviderError::new(ErrorClass::Transient, how));
        }
        Ok(fleet)
    }

    /// The newest workers are the ones that stop.
    async fn resize(&self, count: u32) -> Result<(), ProviderError> {
        let missing = {
            let mut state = lock(&self.state);
            state.failure = None;
            state
                .wanted()
                .skip(count as usize)
                .for_each(|stop| stop.cancel());
            (count as usize).saturating_sub(state.wanted().count())
        };
        for _ in 0..missing {
            let number = {
                let mut state = lock(&self.state);
                state.started += 1;
                state.started
            };
            self.start(format!("{}-{number}", std::process::id()), None)?;
            // Starting a process blocks for a moment, and other pools share this thread.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn shutdown(&self) {
        self.stop_all().await;
    }
}
