//! From a webhook to Lambda's socket, and many invocations held open.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::Table;
use crate::process::Server;
use crate::wire::{Connection, Latencies, request};

const WARM_UP: usize = 20;
const LAUNCHES: usize = 2000;
const HELD: u32 = 1000;

/// A pool with no source, so that each event is stored too, and in which each task needs a launch.
fn pool(endpoint: &str) -> String {
    let provider = format!("{{ kind = \"lambda\", function = \"f\", endpoint = \"{endpoint}\" }}");
    format!("[pools.q]\nmax = {HELD}\ntask_time = \"1h\"\nprovider = {provider}\n")
}

/// Notes when each invocation has arrived whole, and lets its worker end after `lasting`.
async fn note_invocations(
    listener: TcpListener,
    arrived: mpsc::Sender<Instant>,
    lasting: Duration,
) -> Result<()> {
    loop {
        let (mut connection, arrived) = (
            Connection::over(listener.accept().await?.0)?,
            arrived.clone(),
        );
        tokio::spawn(async move {
            while let Ok((line, _)) = connection.read().await {
                if line.contains("/invocations") {
                    arrived.send(Instant::now()).await?;
                    sleep(lasting).await;
                }
                connection
                    .write(b"HTTP/1.1 200 OK\r\ncontent-length: 15\r\n\r\n{\"Timeout\":900}")
                    .await?;
            }
            anyhow::Ok(())
        });
    }
}

pub async fn latency(binary: &Path, table: &mut Table) -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let muster =
        Server::muster(binary, &pool(&format!("http://{}", listener.local_addr()?))).await?;
    let (arrived, mut arrivals) = mpsc::channel(64);
    let lambda = tokio::spawn(note_invocations(
        listener,
        arrived,
        Duration::from_millis(20),
    ));
    let (mut connection, mut latencies) =
        (Connection::open(muster.address).await?, Latencies::new()?);
    for launch in 0..WARM_UP + LAUNCHES {
        // Any launch that the last event still causes must not be taken for this one's.
        sleep(Duration::from_millis(25)).await;
        while connection.get("/v1/pools/q").await?["desired"] != 0 {
            sleep(Duration::from_millis(5)).await;
        }
        while arrivals.try_recv().is_ok() {}
        let sent = Instant::now();
        connection
            .call(&request("POST", "/v1/events", r#"{"queue":"q"}"#))
            .await?;
        let took = arrivals
            .recv()
            .await
            .context("the stand-in for Lambda ended")?
            - sent;
        if launch >= WARM_UP {
            latencies.record(took)?;
        }
    }
    lambda.abort();
    table.row(
        "from a webhook to Lambda's socket",
        latencies.summary(),
        "p99 5 ms or less",
        latencies.millis(0.99) <= 5.0,
    );
    Ok(())
}

pub async fn attached(binary: &Path, table: &mut Table) -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let muster =
        Server::muster(binary, &pool(&format!("http://{}", listener.local_addr()?))).await?;
    let (arrived, mut arrivals) = mpsc::channel(2 * HELD as usize);
    let lambda = tokio::spawn(note_invocations(listener, arrived, Duration::from_secs(60)));
    let (mut connection, began) = (Connection::open(muster.address).await?, Instant::now());
    connection
        .call(&request(
            "POST",
            "/v1/events",
            &format!(r#"{{"queue":"q","count":{HELD}}}"#),
        ))
        .await?;
    sleep(Duration::from_secs(20)).await;
    let calls: Vec<_> = std::iter::from_fn(|| arrivals.try_recv().ok()).collect();
    let made_in = (*calls.last().context("no call came")? - began).as_secs_f64();
    // A worker whose call has been lost is no longer counted as ready.
    let open = connection.get("/v1/pools/q").await?["workers"]["ready"].clone();
    lambda.abort();
    let measured = format!(
        "{open} open after 20 s, from {} calls made in {made_in:.1} s; {:.0} MB",
        calls.len(),
        muster.megabytes("VmRSS")?
    );
    table.row(
        "attached Lambda invocations",
        measured,
        "1,000 at once",
        open == HELD && calls.len() == HELD as usize,
    );
    Ok(())
}
