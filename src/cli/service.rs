//! The controller and its API, started and stopped together.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::config::Server;
use crate::controller::{Controller, Pool, Pools};
use crate::http;

/// Requests that are under way at shutdown get this long to finish.
const LAST_REQUESTS: Duration = Duration::from_secs(2);

/// Runs `pools` until a signal says to stop or `beside` ends, and leaves no child process behind.
pub async fn serve(
    listener: TcpListener,
    settings: Server,
    pools: Vec<Pool>,
    beside: impl AsyncFnOnce(Arc<Pools>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    // These are caught before any worker starts, since their default is to end Muster on the spot.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let _hang_up = signal(SignalKind::hangup())?;

    let mut controller = Controller::start(pools);
    let pools = controller.pools();
    let closing = CancellationToken::new();
    let settings = http::Settings::new(Arc::new(settings).into());
    let mut server = tokio::spawn(http::serve(
        listener,
        pools.clone(),
        settings,
        closing.clone(),
    ));
    let result = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        result = beside(pools) => result,
        error = controller.failure() => Err(error),
        _ = &mut server => Err(anyhow::anyhow!("the API stopped; this is a bug in Muster")),
    };

    tracing::info!("shutting down");
    closing.cancel();
    if !server.is_finished() {
        let _ = tokio::time::timeout(LAST_REQUESTS, server).await;
    }
    controller.shutdown().await;
    result
}

pub async fn listen(address: std::net::SocketAddr) -> anyhow::Result<TcpListener> {
    let mend = || {
        format!(
            "cannot listen on {address}; stop what is using it, or choose another with `listen`"
        )
    };
    TcpListener::bind(address).await.with_context(mend)
}
