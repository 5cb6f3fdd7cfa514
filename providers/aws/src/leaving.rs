use std::sync::{Arc, OnceLock};

use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::interceptors::Intercept;
use aws_smithy_runtime_api::client::interceptors::context::BeforeTransmitInterceptorContextRef;
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use aws_smithy_types::config_bag::ConfigBag;
use muster_provider::Launch;
use tokio::time::Instant;

/// Says that a launch is leaving once it has been signed, as fetching credentials can take long.
#[derive(Debug, Clone)]
pub struct Leaving {
    launch: Launch,
    left: Arc<OnceLock<Instant>>,
}

impl Leaving {
    /// An interceptor for the call that starts `launch`.
    pub fn new(launch: Launch) -> Self {
        let left = Arc::default();
        Self { launch, left }
    }

    /// When the call first left, if it has. Clones know it too.
    pub fn left(&self) -> Option<Instant> {
        self.left.get().copied()
    }
}

impl Intercept for Leaving {
    fn name(&self) -> &'static str {
        "Leaving"
    }

    fn read_before_transmit(
        &self,
        _: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        self.launch.sent();
        self.left.get_or_init(Instant::now);
        Ok(())
    }
}
