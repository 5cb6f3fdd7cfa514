use std::process::Command;
use std::time::Duration;

use futures::future::{join_all, select_all};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};

use super::{POOL, connect, last_words, write};
use crate::support::{Child, Muster, PATIENCE, assert_has, until};

const GET: &str = "GET /v1/pools HTTP/1.1\r\nhost: localhost\r\n\r\n";
const OVERLOADED: [&str; 3] = ["503 Service", "retry-after: 1\r\n", "problem+json"];

async fn get_once(url: &str, path: &str) -> String {
    let request = format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n");
    last_words(connect(url, request).await).await
}

fn post_head(length: usize) -> String {
    format!("POST /v1/events HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n\r\n")
}

#[tokio::test]
async fn slow_and_idle_clients_are_dropped() {
    let muster = Muster::start(&format!("http.client_timeout = '2s'\n{POOL}")).await;
    let silent = connect(&muster.url, "").await;
    let idle = connect(&muster.url, GET).await;
    let unfinished = connect(&muster.url, post_head(20) + "{").await;
    let trickling = async {
        let mut stream = connect(&muster.url, "GET / HTTP/1.1\r\nx: ").await;
        while stream.write_all(b"x").await.is_ok() {
            sleep(Duration::from_millis(100)).await;
        }
    };
    // Its answers fill the sockets' buffers, and then its requests do.
    let never_reading = async {
        let mut stream = connect(&muster.url, "").await;
        while stream.write_all(GET.repeat(100).as_bytes()).await.is_ok() {}
    };
    let both = timeout(PATIENCE, async { tokio::join!(trickling, never_reading) });
    both.await.expect("it never hung up");
    assert_eq!(last_words(silent).await, "");
    assert_has(&last_words(idle).await, &["200 OK"]);
    assert_has(&last_words(unfinished).await, &["408 Request Timeout"]);
}

#[tokio::test]
async fn oversized_headers_and_bodies_get_their_answer() {
    let muster = Muster::start(POOL).await;
    let filler = "x".repeat(2 << 20);
    let chunked = "POST /v1/events HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n200000\r\n";
    for (request, status) in [
        (
            format!("GET / HTTP/1.1\r\nx: {}\r\n\r\n", &filler[..40_000]),
            "HTTP/1.1 431",
        ),
        (post_head(filler.len()) + &filler, "HTTP/1.1 413"),
        (format!("{chunked}{filler}\r\n0\r\n\r\n"), "HTTP/1.1 413"),
    ] {
        assert_has(
            &last_words(connect(&muster.url, request).await).await,
            &[status],
        );
    }
}

#[tokio::test]
async fn connections_beyond_the_limit_are_told_to_retry_and_probes_still_pass() {
    let muster = Muster::start(&format!(
        "http = {{ max_connections = 2, client_timeout = '5m' }}\n{POOL}"
    ))
    .await;
    let held = [
        connect(&muster.url, "").await,
        connect(&muster.url, "").await,
    ];
    for answer in join_all((0..30).map(|_| get_once(&muster.url, "/v1/pools"))).await {
        assert_has(&answer, &OVERLOADED);
    }
    assert_has(&get_once(&muster.url, "/healthz").await, &["200 OK"]);
    drop(held);
    until(
        async || get_once(&muster.url, "/v1/pools").await,
        |answer| answer.contains("200 OK"),
    )
    .await;
}

#[tokio::test]
async fn large_bodies_share_a_budget_that_small_ones_do_not_need() {
    let muster = Muster::start(POOL).await;
    let body = format!(r#"{{"queue":"q"}}{}"#, " ".repeat(1_000_000));
    let unfinished = post_head(body.len() + 1) + &body;
    let streams = join_all((0..40).map(|_| connect(&muster.url, &unfinished))).await;
    let (first, _, waiting) = select_all(
        streams
            .into_iter()
            .map(|stream| Box::pin(last_words(stream))),
    )
    .await;
    assert_has(&first, &OVERLOADED);
    muster.miss("q", 1).await;

    drop(waiting);
    until(async || muster.post(&body).await.0, |&status| status == 202).await;
    for _ in 0..40 {
        assert_eq!(muster.post(&body).await.0, 202);
    }
}

#[tokio::test]
async fn running_out_of_files_does_not_end_the_server() {
    let folder = TempDir::new().unwrap();
    write(
        &folder,
        "muster.toml",
        &format!("listen = '127.0.0.1:0'\nstate = 'memory'\n{POOL}"),
    );
    let child = Child::spawn(
        Command::new("/bin/sh")
            .args([
                "-c",
                "ulimit -n 32 && exec \"$0\" run",
                env!("CARGO_BIN_EXE_muster"),
            ])
            .env_clear()
            .current_dir(&folder),
    );
    let logged = async |text| until(async || child.output(), |log| log.contains(text)).await;
    let log = logged("serving 16 connections at once").await;
    let url = log
        .split_whitespace()
        .find(|word| word.starts_with("http://"))
        .unwrap();

    let held = join_all((0..40).map(|_| connect(url, ""))).await;
    logged("cannot accept a connection").await;
    drop(held);
    until(
        async || get_once(url, "/v1/pools").await,
        |answer| answer.contains("200 OK"),
    )
    .await;
}
