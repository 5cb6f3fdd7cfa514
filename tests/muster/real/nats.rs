use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::pools::{
    assert_check, assert_refused, check_with_env, pool, until_degraded, until_figures,
};
use super::relay::Relay;
use super::servers::{certificates, output_of, project, python};
use crate::support::{Child, Muster, free_port, until};

/// `muster` has the least permissions that work.
const USERS: &str = r#"jetstream { store_dir: data }
authorization { users: [
    { user: admin, password: admin }
    { user: muster, password: "hunter2+&=@", permissions: { publish: "$JS.API.CONSUMER.INFO.>", subscribe: "_INBOX.>" } }
    { user: mute, password: hunter2, permissions: { publish: other } }
    { user: deaf, password: hunter2, permissions: { subscribe: other } }
] }"#;
const MUSTER: &str = "muster:hunter2+&=%40@";

async fn nats(folder: &TempDir, port: u16, config: &str) -> Child {
    std::fs::write(folder.path().join("nats.conf"), config).unwrap();
    let args = [
        "-c",
        "nats.conf",
        "-a",
        "127.0.0.1",
        "-p",
        &port.to_string(),
    ];
    let server = Child::spawn(Command::new("nats-server").args(args).current_dir(folder));
    until(
        async || server.output(),
        |log| log.contains("Server is ready"),
    )
    .await;
    server
}

/// Publishes, takes and acknowledges so many messages with nats-py.
async fn work(port: u16, consumer: &str, config: Value, counts: [u32; 3]) {
    let url = format!("nats://admin:admin@127.0.0.1:{port}");
    output_of(
        python("tests/muster/real/nats_client.py")
            .args([&url, consumer, &config.to_string()])
            .args(counts.map(|count| count.to_string())),
    )
    .await;
}

fn source(login: &str, port: u16, consumer: &str) -> String {
    format!(
        r#"kind = "nats", url = "nats://{login}127.0.0.1:{port}", stream = "JOBS", consumer = "{consumer}""#
    )
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn a_message_that_awaits_acknowledgement_gets_a_worker_and_a_restart_is_survived() {
    let (folder, port, monitor) = (TempDir::new().unwrap(), free_port(), free_port());
    let config = format!("{USERS}\nhttp: \"127.0.0.1:{monitor}\"");
    let mut server = nats(&folder, port, &config).await;
    work(port, "emails", json!({}), [3, 3, 2]).await;
    work(port, "capped", json!({ "max_ack_pending": 2 }), [5, 2, 0]).await;
    let no_acks = json!({ "ack_policy": "none", "deliver_subject": "pushed" });
    work(port, "unacked", no_acks, [4, 0, 0]).await;
    let pools = ["emails", "capped", "unacked"].map(|name| pool(name, &source(MUSTER, port, name)));
    let muster = Muster::start(&pools.concat()).await;
    until_figures(&muster, "emails", json!({ "waiting": 0, "in_flight": 1 })).await;
    muster.fake_running("emails", 1).await;
    until_figures(
        &muster,
        "capped",
        json!({ "waiting": 3, "in_flight": 2, "rate_limited": true, "concurrency_limit": 2 }),
    )
    .await;
    muster
        .pool_when("capped", |pool| pool["desired"].as_u64() >= Some(2))
        .await;
    until_figures(
        &muster,
        "unacked",
        json!({ "waiting": 4, "in_flight": null, "concurrency_limit": 1 }),
    )
    .await;

    server.stop();
    assert_eq!(until_degraded(&muster, "emails").await["desired"], 1);
    let _server = nats(&folder, port, &config).await;
    work(port, "emails", json!({}), [6, 0, 0]).await;
    until_figures(
        &muster,
        "emails",
        json!({ "waiting": 6, "in_flight": 1, "added_total": 9, "begun_total": 3 }),
    )
    .await;

    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();
    let connections = async || {
        let answer = client
            .get(format!("http://127.0.0.1:{monitor}/connz"))
            .send()
            .await;
        answer.unwrap().json::<Value>().await.unwrap()["num_connections"].clone()
    };
    until(connections, |count| *count == 1).await;
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn check_tells_mistakes_apart() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let _server = nats(&folder, port, USERS).await;
    work(port, "emails", json!({}), [2, 0, 0]).await;
    work(
        port,
        "brief",
        json!({ "inactive_threshold": 600 }),
        [0, 0, 0],
    )
    .await;
    let good = source(MUSTER, port, "emails");
    for (source, cause, says) in [
        (good.clone(), "", "2 waiting, 0 in flight"),
        (
            good.replace(
                "nats://",
                &format!("nats://127.0.0.1:{},nats://", free_port()),
            ),
            "",
            "2 waiting",
        ),
        (
            good.replace("nats:", "tls:"),
            "unreachable",
            "does not offer TLS",
        ),
        (
            source(MUSTER, port, "brief"),
            "",
            "after 10m without a worker",
        ),
        (
            source(MUSTER, port, "email"),
            "missing",
            "no consumer `email`",
        ),
        (good.replace("JOBS", "JOB"), "missing", "no stream `JOB`"),
        (
            source("muster:hunter2@", port, "emails"),
            "credentials",
            "refuses",
        ),
        (source("", port, "emails"), "credentials", "refuses"),
        (
            source("mute:hunter2@", port, "emails"),
            "credentials",
            "forbids",
        ),
        (
            source("deaf:hunter2@", port, "emails"),
            "credentials",
            "forbids",
        ),
        (
            source(MUSTER, free_port(), "emails"),
            "unreachable",
            "cannot reach",
        ),
    ] {
        assert_check(&source, cause, says).await;
    }
    for (source, says) in [
        (source("", port, "a.>"), "not a JetStream name"),
        (good.replace("\", stream", "?tls=true\", stream"), "`tls`"),
        (good + ", token = 'x'", "second way to log in"),
    ] {
        assert_refused(&source, says).await;
    }
}

/// Each of these parses as a URL whose host is `app` and whose port is the password's first digit.
#[tokio::test]
async fn a_password_that_is_not_percent_encoded_is_refused_without_quoting_any_of_it() {
    for login in [
        "app:1?hunter2@",
        "app:1?hunter2=x@",
        "app:1?hunter2#x@",
        "app:1?hunter2,x@127.0.0.1,nats://",
        "app:1#hunter2@",
        "app:1/hunter2@",
        "app:1,hunter2@127.0.0.1,nats://",
    ] {
        assert_refused(&source(login, 4222, "emails"), "percent-encode").await;
    }
}

/// An answer about JetStream shows that the login has worked.
#[tokio::test]
#[ignore = "needs real servers"]
async fn a_token_over_tls_and_a_credentials_file_log_in() {
    let (folder, port) = (certificates().await, free_port());
    let file = |key, name| format!(", {key} = {:?}", folder.path().join(name));
    let config =
        "tls { cert_file: server.pem, key_file: server.key }\nauthorization { token: hunter2 }";
    let server = nats(&folder, port, config).await;
    let (plain, ca) = (source("", port, "emails"), file("ca_file", "ca.pem"));
    for (source, cause, says) in [
        (
            format!("{plain}{ca}, token = '${{SECRET}}'"),
            "wrong_type",
            "enable it",
        ),
        (
            source("hunter2@", port, "emails").replace("nats:", "tls:") + &ca,
            "wrong_type",
            "enable it",
        ),
        (
            format!("{plain}, token = 'hunter2', insecure_skip_verify = true"),
            "wrong_type",
            "enable it",
        ),
        (
            format!("{plain}{ca}, token = 'hunter22'"),
            "credentials",
            "refuses",
        ),
        (
            format!("{plain}, token = 'hunter2'"),
            "unreachable",
            "set `ca_file`",
        ),
    ] {
        assert_check(&source, cause, says).await;
    }
    drop(server);

    let script = project("tests/muster/real/nats_operator.js");
    output_of(Command::new("node").arg(script).current_dir(&folder)).await;
    let _server = nats(
        &folder,
        port,
        "jetstream { store_dir: data }\ninclude operator.conf",
    )
    .await;
    for (keys, cause, says) in [
        (
            file("credentials_file", "user.creds"),
            "missing",
            "no stream",
        ),
        (
            file("credentials_file", "nats.conf"),
            "credentials",
            ".creds file",
        ),
        (
            file("credentials_file", "none"),
            "credentials",
            "cannot read",
        ),
        (String::new(), "credentials", "refuses"),
    ] {
        assert_check(&format!("{plain}{keys}"), cause, says).await;
    }
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn a_stream_beyond_a_leaf_node_is_read_by_its_domain_and_a_leaf_that_is_cut_off_is_left() {
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let [hub, leaf, link] = [(); 3].map(|()| free_port());
    let config = |domain: &str, leaves: String| {
        format!(
            "server_name: {domain}\njetstream {{ store_dir: data, domain: {domain} }}\nleafnodes {{ {leaves} }}"
        )
    };
    let listen = format!("listen: \"127.0.0.1:{link}\"");
    let _hub = nats(&folders[0], hub, &config("hub", listen)).await;
    let (leaf_link, name) = (Relay::start(0, link).await, Relay::start(0, leaf).await);
    let remote = format!(
        "remotes: [{{ url: \"nats://127.0.0.1:{}\" }}]",
        leaf_link.port
    );
    let _leaf = nats(&folders[1], leaf, &config("edge", remote)).await;
    work(hub, "emails", json!({}), [7, 0, 0]).await;
    let local = source("", name.port, "emails");
    let beyond = format!("{local}, domain = 'hub'");
    let muster = Muster::start(&pool("q", &beyond)).await;
    until_figures(&muster, "q", json!({ "waiting": 7 })).await;
    assert_check(&local, "missing", "set `domain`").await;
    assert_check(
        &beyond.replace("hub", "hob"),
        "wrong_type",
        "check `domain`",
    )
    .await;

    // Cut off from the hub, the leaf still takes connections. The hub itself is behind the same name.
    name.point_at(hub);
    leaf_link.fall_silent();
    work(hub, "emails", json!({}), [1, 0, 0]).await;
    until_figures(&muster, "q", json!({ "waiting": 8 })).await;
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn a_cluster_is_read_while_it_has_a_majority_and_not_after() {
    let nodes = [(); 3].map(|()| (TempDir::new().unwrap(), free_port(), free_port()));
    let routes = nodes
        .each_ref()
        .map(|node| format!("\"nats://127.0.0.1:{}\"", node.2));
    let mut servers = Vec::new();
    for (folder, port, route) in &nodes {
        let config = format!(
            "server_name: s{port}\njetstream {{ store_dir: data }}\ncluster {{ name: c, listen: \"127.0.0.1:{route}\", routes: [{}] }}",
            routes.join(",")
        );
        servers.push(nats(folder, *port, &config).await);
    }
    let logs = async || servers.iter().map(Child::output).collect::<String>();
    until(logs, |logs| logs.matches("metadata leader").count() >= 3).await;
    work(
        nodes[0].1,
        "emails",
        json!({ "num_replicas": 3 }),
        [7, 0, 0],
    )
    .await;
    let others = format!("127.0.0.1:{},127.0.0.1:{},", nodes[1].1, nodes[2].1);
    let source = source(&others, nodes[0].1, "emails");
    let muster = Muster::start(&pool("q", &source)).await;
    until_figures(&muster, "q", json!({ "waiting": 7 })).await;

    servers.remove(0);
    let check = async || check_with_env(&pool("q", &source), &[]).await;
    until(check, |said| said.contains("7 waiting")).await;
    servers.remove(0);
    assert!(until_degraded(&muster, "q").await["desired"].as_u64() > Some(0));
}
