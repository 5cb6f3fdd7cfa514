//! `muster run`.

use std::io::IsTerminal;
use std::process::ExitCode;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::{Common, service};
use crate::controller::Pool;
use crate::providers::Clients;

pub async fn run(common: &Common) -> anyhow::Result<ExitCode> {
    let config = common.load()?;
    start_logging();
    allow_many_sockets();
    let listener = service::listen(config.listen).await?;
    tracing::info!(
        pools = config.pools.len(),
        "listening on {}://{}",
        config.server.scheme(),
        listener.local_addr()?
    );
    let url = config.url(listener.local_addr()?);
    for pool in &config.pools {
        pool.warnings
            .iter()
            .for_each(|warning| tracing::warn!(pool = %pool.name, "{warning}"));
    }

    let clients = Clients::reporting_to(url);
    let pools = config
        .pools
        .into_iter()
        .map(|pool| Pool::new(pool, &clients))
        .collect();
    service::serve(listener, config.server, pools, async |_| {
        std::future::pending().await
    })
    .await?;
    Ok(ExitCode::SUCCESS)
}

/// Only Muster's own lines are logged, at any level: libraries log URLs and headers, which hold secrets.
fn start_logging() {
    let level = std::env::var("MUSTER_LOG")
        .ok()
        .filter(|level| !level.is_empty());
    let level = level
        .and_then(|level| level.parse().ok())
        .unwrap_or(LevelFilter::INFO);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false)
        .with_target(false);
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("muster", level))
        .init();
}

/// Each attached invocation holds a socket, and the usual soft limit is 1,024 files.
fn allow_many_sockets() {
    const ENOUGH: u64 = 1 << 18;
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(ENOUGH).max(soft), hard);
    }
}
