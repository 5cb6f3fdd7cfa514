//! Heartbeats, health checks, rules and draining.

#[cfg(all(feature = "lambda", feature = "cloud-run"))]
mod clouds;
mod input;
mod liveness;
mod rules;

use std::process::Command;
use std::sync::LazyLock;

use nix::unistd::Pid;
use reqwest::{Client, Method};
use serde_json::{Value, json};

use crate::support::Muster;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/infra/examples/heartbeat");
const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/muster/workers");

/// The interpreter itself, as a version manager's wrapper costs more than a light worker does.
static PYTHON: LazyLock<String> = LazyLock::new(|| {
    let found = Command::new("python3")
        .args(["-c", "import sys; print(sys.executable, end='')"])
        .output();
    String::from_utf8(found.expect("python3 is needed").stdout).unwrap()
});

/// The `provider` line of a fleet that runs one of the scripts beside these tests.
pub fn processes(script: &str, args: &[&str]) -> String {
    let script = format!("{SCRIPTS}/{script}");
    format!(
        r#"provider = {{ kind = "process", model = "fleet", grace = "200ms", command = {}, env = {{ PYTHONPATH = {}, HEARTBEAT_SECONDS = "0.1" }} }}"#,
        json!([&[&PYTHON, "-SB", &script], args].concat()),
        json!(EXAMPLE),
    )
}

/// The name and pid that `serving.py` gives at this address.
pub async fn who_is_at(address: &Value) -> (String, Pid) {
    let client = Client::builder().no_proxy().tls_certs_only([]).build();
    let url = format!("http://{}/", address.as_str().unwrap());
    let answer = client.unwrap().get(url).send().await.unwrap();
    let text = answer.text().await.unwrap();
    let (name, pid) = text.split_once(' ').unwrap();
    (name.into(), Pid::from_raw(pid.parse().unwrap()))
}

/// The ids of a pool's workers that are in this state.
pub fn ids<'a>(pool: &'a Value, state: &str) -> Vec<&'a str> {
    let list = pool["worker_list"].as_array().unwrap().iter();
    list.filter(|worker| worker["state"] == state)
        .map(|worker| worker["id"].as_str().unwrap())
        .collect()
}

/// Sends a heartbeat to the pool `q`, and returns whether it was answered with `drain`.
async fn beat(muster: &Muster, worker: &str, body: Value) -> bool {
    let path = format!("/v1/pools/q/workers/{worker}");
    let (status, answer) = muster.send(Method::PUT, &path, body).await;
    assert_eq!(status, 200, "{answer}");
    answer["drain"].as_bool().unwrap()
}

async fn has_decided(muster: &Muster, code: &str) -> bool {
    let decisions = muster.decisions("q").await;
    decisions.iter().any(|made| made["reason"]["code"] == code)
}
