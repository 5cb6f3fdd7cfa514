//! One health check of one worker.

use std::net::SocketAddr;
use std::sync::LazyLock;

use reqwest::{Client, redirect};

use crate::policy::Health;

/// A redirect could lead anywhere, and a fresh connection shows that the worker still accepts one.
static CLIENT: LazyLock<Option<Client>> = LazyLock::new(|| {
    let client = Client::builder()
        .redirect(redirect::Policy::none())
        .no_proxy()
        .tls_certs_only([]);
    client.pool_max_idle_per_host(0).build().ok()
});

pub async fn passes(health: &Health, address: SocketAddr) -> bool {
    let check = async {
        let Some(path) = &health.path else {
            return tokio::net::TcpStream::connect(address).await.is_ok();
        };
        let Some(client) = &*CLIENT else { return false };
        let answer = client.get(format!("http://{address}{path}")).send().await;
        answer.is_ok_and(|answer| (200..400).contains(&answer.status().as_u16()))
    };
    tokio::time::timeout(health.timeout, check)
        .await
        .unwrap_or(false)
}
