use async_trait::async_trait;
use muster_provider::{Fleet, FleetState, Probe, ProviderError, Worker};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{Fake, Op, State};

impl Fake {
    /// Sets a fleet's count as somebody other than Muster might: unrecorded, and past any fault.
    pub fn set_running(&self, count: u32) {
        self.fit(&mut self.state(), count);
    }

    /// The newest workers are the ones that stop.
    fn fit(&self, state: &mut State, count: u32) {
        state.workers.resize_with(count as usize, || {
            let stop = CancellationToken::new();
            if self.work.is_some() {
                tokio::spawn(stop.clone().run_until_cancelled_owned(self.life()));
            }
            self.new_worker(format!("fake-{:08x}", fastrand::u32(..)), stop)
        });
    }
}

#[async_trait]
impl Fleet for Fake {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        Ok(self.describe())
    }

    async fn read(&self) -> Result<FleetState, ProviderError> {
        let (state, now) = (self.state(), Instant::now());
        let list = state.workers.iter().map(|running| {
            let mut worker = Worker::new(&running.id);
            (worker.ready, worker.anonymous) = (Some(running.ready_at <= now), true);
            worker
        });
        let mut fleet = FleetState::listing(list.collect());
        fleet.ready = Some(
            state
                .workers
                .iter()
                .filter(|worker| worker.ready_at <= now)
                .count() as u32,
        );
        Ok(fleet)
    }

    async fn resize(&self, count: u32) -> Result<(), ProviderError> {
        self.admit(Op::Resize, count, |state| {
            let fits = count as usize <= state.workers.len() || self.has_room_for(count as usize);
            if fits {
                self.fit(state, count);
            }
            fits
        })
        .await
    }

    /// It is recorded as a resize to the count that is left.
    async fn retire(&self, workers: &[String]) -> Result<(), ProviderError> {
        let left = self
            .state()
            .workers
            .iter()
            .filter(|worker| !workers.contains(&worker.id))
            .count();
        self.admit(Op::Resize, left as u32, |state| {
            state.workers.retain(|worker| !workers.contains(&worker.id));
            true
        })
        .await
    }

    async fn shutdown(&self) {
        self.state().workers.clear();
    }
}
