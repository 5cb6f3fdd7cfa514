//! Starting Muster and its neighbours, each on a free loopback port.

mod backlog;
mod child;
mod muster;
mod restart;
mod sqlite;

use std::fmt::Debug;
use std::time::Duration;

pub use self::backlog::BacklogServer;
pub use self::child::Child;
pub use self::muster::{Muster, command, run, run_with_config};
pub use self::restart::{is_running, workers_in};
pub use self::sqlite::query;

/// Far longer than anything should take, so that only what never happens meets it.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Looks until what it sees is `good`, and returns that.
pub async fn until<T: Debug>(look: impl AsyncFn() -> T, good: impl Fn(&T) -> bool) -> T {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        let seen = look().await;
        if good(&seen) {
            return seen;
        }
        assert!(
            tokio::time::Instant::now() < deadline,
            "gave up waiting; last saw {seen:?}"
        );
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A port that was free a moment ago, for servers that cannot pick their own.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "expected {part:?} in:\n{text}");
    }
}
