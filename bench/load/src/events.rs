//! How fast events are taken, and what their ids cost.

use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::serve::ListenerExt;
use futures::future::try_join_all;

use crate::Table;
use crate::process::{Server, redis_pool};
use crate::wire::{Connection, request};

const CONNECTIONS: usize = 64;
const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(3);

/// The yardstick: axum with one handler that reads the body and answers 202.
pub async fn bare_server() -> Result<ExitCode> {
    let listener = tokio::net::TcpListener::bind(std::env::var("ADDRESS")?).await?;
    let router = axum::Router::new().route(
        "/v1/events",
        axum::routing::post(async |_: Bytes| StatusCode::ACCEPTED),
    );
    axum::serve(
        listener.tap_io(|socket| drop(socket.set_nodelay(true))),
        router,
    )
    .await?;
    Ok(ExitCode::SUCCESS)
}

/// Requests a second, and the server's processor time for each in microseconds.
async fn hammer(server: &Server) -> Result<[f64; 2]> {
    let (event, began, cpu) = (
        request("POST", "/v1/events", r#"{"queue":"q"}"#),
        Instant::now(),
        server.cpu_seconds()?,
    );
    let client = async |_| {
        let (mut connection, mut done) = (Connection::open(server.address).await?, 0.0);
        while began.elapsed() < ROUND {
            connection.call(&event).await?;
            done += 1.0;
        }
        anyhow::Ok(done)
    };
    let done: f64 = try_join_all((0..CONNECTIONS).map(client))
        .await?
        .into_iter()
        .sum();
    Ok([
        done / began.elapsed().as_secs_f64(),
        (server.cpu_seconds()? - cpu) * 1e6 / done,
    ])
}

pub async fn throughput(binary: &Path, table: &mut Table) -> Result<()> {
    let redis = Server::redis().await?;
    let muster = Server::muster(binary, &redis_pool("q", &redis)).await?;
    let bare = Server::start(|address, _| {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("--bare-server")
            .env("ADDRESS", address.to_string());
        Ok(command)
    });
    let bare = bare.await?;
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([hammer(&muster).await?, hammer(&bare).await?]);
    }
    let ratio = |[own, bare]: &[[f64; 2]; 2]| own[0] / bare[0];
    rounds.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    let median @ [[own, own_cpu], [bare, bare_cpu]] = rounds[ROUNDS / 2];
    let measured = format!(
        "{:.2}: {own:.0} against {bare:.0} a second, at {own_cpu:.1} and {bare_cpu:.1} µs of CPU each",
        ratio(&median)
    );
    table.row(
        "`POST /v1/events` against a bare axum handler",
        measured,
        "0.7 or more",
        ratio(&median) >= 0.7,
    );
    Ok(())
}

pub async fn distinct_ids(binary: &Path, table: &mut Table) -> Result<()> {
    let redis = Server::redis().await?;
    let muster = Server::muster(binary, &redis_pool("q", &redis)).await?;
    let mut connection = Connection::open(muster.address).await?;
    let mut memory = Vec::new();
    for batch in 0..10_000 {
        let events: Vec<_> = (0..1000)
            .map(|event| format!(r#"{{"queue":"q","id":"{batch}-{event}"}}"#))
            .collect();
        connection
            .call(&request(
                "POST",
                "/v1/events",
                &format!("[{}]", events.join(",")),
            ))
            .await?;
        if batch % 1000 == 999 {
            memory.push(muster.megabytes("VmRSS")?);
        }
    }
    let measured = format!(
        "{:.0} MB after 1 million, {:.0} after 5, {:.0} after 10",
        memory[0], memory[4], memory[9]
    );
    table.row(
        "memory over events with distinct ids",
        measured,
        "flat, within 10 %",
        memory[9] <= memory[0] * 1.1,
    );
    Ok(())
}
