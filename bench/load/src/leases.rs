//! Leases from a warm pool of real processes that take a second to become ready.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::sleep;

use crate::Table;
use crate::process::Server;
use crate::wire::{Connection, Latencies, request};

const WARM: u64 = 30;
const LEASES: usize = 1000;
/// 20 a second, of which the pool can refill one and a half times as many.
const PACE: Duration = Duration::from_millis(50);

/// It reports once, from the shell itself: an HTTP client's start-up would take a core from Muster.
const WORKER: &str = r#"sleep 1; address=${MUSTER_URL#http://}; exec 3<>/dev/tcp/${address/:/\/}
printf 'PUT %s HTTP/1.0\r\n\r\n' "${MUSTER_HEARTBEAT_URL#$MUSTER_URL}" >&3; read -r <&3; exec sleep 600 3>&-"#;

pub async fn warm(binary: &Path, table: &mut Table) -> Result<()> {
    let worker = format!("['bash', '-c', '''{}''']", WORKER.replace("${", "$${"));
    let config = format!(
        "[pools.q]\nmax = 100\nmin = {WARM}\nwarm_reserve = {WARM}\nsingle_use = true\nheartbeat.every = \"10m\"\n\
         provider = {{ kind = \"process\", model = \"fleet\", command = {worker} }}\n"
    );
    let muster = Server::muster(binary, &config).await?;
    let mut connection = Connection::open(muster.address).await?;
    while connection.get("/v1/pools/q").await?["workers"]["ready"] != WARM {
        sleep(PACE).await;
    }
    let (mut latencies, mut workers) = (Latencies::new()?, HashSet::new());
    for key in 0..LEASES {
        let (take, began) = (
            request(
                "POST",
                "/v1/pools/q/leases",
                &format!(r#"{{"key":"{key}"}}"#),
            ),
            Instant::now(),
        );
        let seat = connection.call(&take).await?;
        latencies.record(began.elapsed())?;
        let seat: serde_json::Value = serde_json::from_slice(seat)?;
        ensure!(
            workers.insert(seat["worker"].to_string()),
            "a worker was handed out twice: {seat}"
        );
        sleep(PACE / 2).await;
        connection
            .call(&request("DELETE", &format!("/v1/pools/q/leases/{key}"), ""))
            .await?;
        sleep(PACE / 2).await;
    }
    table.row(
        "a lease from a warm pool",
        latencies.summary(),
        "p99 under 5 ms",
        latencies.millis(0.99) < 5.0,
    );
    Ok(())
}
