//! Many pools, each polling a real Redis once a second.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::Table;
use crate::process::{Server, redis_pool};
use crate::wire::{Connection, request};

const SETTLE: Duration = Duration::from_secs(15);
const WATCH: Duration = Duration::from_secs(60);

struct Usage {
    megabytes: f64,
    cores: f64,
    polls_a_second: f64,
    /// The bucket in which the 99th percentile of lateness lies, in seconds.
    late: f64,
}

/// How many `LLEN`s Redis has served, by its own count.
async fn polls(redis: &Server) -> Result<f64> {
    let mut socket = tokio::net::TcpStream::connect(redis.address).await?;
    socket.write_all(b"INFO commandstats\r\nQUIT\r\n").await?;
    let mut stats = String::new();
    socket.read_to_string(&mut stats).await?;
    let calls = stats
        .split_once("cmdstat_llen:calls=")
        .and_then(|(_, rest)| rest.split(',').next());
    Ok(calls.context("Redis has served no poll")?.parse()?)
}

async fn lateness(muster: &Server) -> Result<f64> {
    let mut connection = Connection::open(muster.address).await?;
    let metrics = str::from_utf8(connection.call(&request("GET", "/metrics", "")).await?)?;
    let bucket = |line: &str| {
        let (bound, count) = line
            .strip_prefix("muster_poll_lateness_seconds_bucket{le=\"")?
            .split_once("\"} ")?;
        Some((bound.parse::<f64>().ok()?, count.parse::<f64>().ok()?))
    };
    let buckets: Vec<_> = metrics.lines().filter_map(bucket).collect();
    let &(_, all) = buckets.last().context("no lateness was measured")?;
    Ok(buckets
        .iter()
        .find(|&&(_, count)| count >= 0.99 * all)
        .map_or(f64::INFINITY, |&(bound, _)| bound))
}

async fn watch(binary: &Path, pools: usize) -> Result<Usage> {
    let redis = Server::redis().await?;
    let config: String = (0..pools)
        .map(|pool| redis_pool(&format!("p{pool}"), &redis))
        .collect();
    let muster = Server::muster(binary, &config).await?;
    sleep(SETTLE).await;
    let (began, cpu, polled) = (Instant::now(), muster.cpu_seconds()?, polls(&redis).await?);
    sleep(WATCH).await;
    let seconds = began.elapsed().as_secs_f64();
    Ok(Usage {
        cores: (muster.cpu_seconds()? - cpu) / seconds,
        polls_a_second: (polls(&redis).await? - polled) / seconds,
        late: lateness(&muster).await?,
        megabytes: muster.megabytes("VmHWM")?,
    })
}

pub async fn scale(binary: &Path, table: &mut Table) -> Result<()> {
    let describe = |usage: &Usage| {
        let Usage {
            megabytes,
            cores,
            polls_a_second,
            late,
        } = usage;
        format!(
            "{megabytes:.0} MB, {cores:.2} cores, {polls_a_second:.0} polls a second, p99 under {:.0} ms late",
            late * 1000.0
        )
    };
    let (few, many) = (watch(binary, 1000).await?, watch(binary, 10_000).await?);
    let fits = many.megabytes <= 200.0
        && many.cores < 0.5
        && many.late <= 0.1
        && many.polls_a_second > 9900.0;
    table.row(
        "10,000 pools",
        describe(&many),
        "200 MB, half a core, 100 ms",
        fits,
    );
    let linear = many.megabytes <= 10.0 * few.megabytes && many.cores <= 10.0 * few.cores;
    table.row(
        "1,000 pools",
        describe(&few),
        "a tenth of that, or more",
        linear,
    );
    Ok(())
}
