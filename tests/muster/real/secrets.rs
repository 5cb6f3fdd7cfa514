//! Secrets in files, and the proxy that the environment names.

use serde_json::json;
use tempfile::TempDir;

use super::pools::{assert_refused, check_with_env, pool, until_backlog, until_degraded};
use crate::support::{BacklogServer, Muster, assert_has, free_port, until};

#[tokio::test]
async fn a_secret_file_is_read_again_after_a_failure_and_a_broken_one_is_named() {
    let folder = TempDir::new().unwrap();
    let write = |name, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    let old = BacklogServer::start(json!({ "waiting": 1 })).await;
    let new = BacklogServer::start(json!({ "waiting": 2 })).await;
    write("url", &format!("{}\r\n", old.url));
    write("token", "hunter2\n");
    write("headers", "X-Tenant: a:b\n\nX-Key: ${SECRET}\n");
    let files = ["url", "token", "headers"]
        .map(|key| format!("{key}_file = {:?}", folder.path().join(key)))
        .join(", ");
    let muster = Muster::start(&pool("q", &format!("kind = 'http', {files}"))).await;
    until_backlog(&muster, "q", json!({ "waiting": 1, "in_flight": null })).await;
    let headers = old.last_headers();
    assert_eq!(headers["authorization"], "Bearer hunter2");
    assert_eq!(headers["x-tenant"], "a:b");
    assert_eq!(headers["x-key"], "${SECRET}");

    write("url", "htp://me:hunter2@nowhere");
    old.answer(401, "");
    until_degraded(&muster, "q").await;
    let log = async || muster.child.output();
    until(log, |log| log.contains("`url_file`: must begin with")).await;

    write("token", "hunter22");
    write("url", &new.url);
    until_backlog(&muster, "q", json!({ "waiting": 2, "in_flight": null })).await;
    assert_eq!(new.last_headers()["authorization"], "Bearer hunter22");
    assert!(!muster.child.output().contains("hunter2"));
}

#[tokio::test]
async fn a_secret_file_that_cannot_work_is_refused_without_quoting_it() {
    for (keys, says) in [
        (
            "url_file = 'http://me:hunter2@h'",
            "url_file: the file cannot",
        ),
        ("url_file = '/dev/null'", "the file is empty"),
        ("url_file = 'muster.toml'", "url_file: is not a URL"),
        ("url = 'http://h', url_file = 'u'", "keep one of the two"),
        ("url = 'http://h', headers_file = 'muster.toml'", "no colon"),
        ("url = 'http://me:hunter2@h', token = 't'", "second way"),
        ("url = 'http://h', waiting_file = 'w'", "unknown key"),
    ] {
        assert_refused(&format!("kind = 'http', {keys}"), says).await;
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
#[ignore = "needs real servers"]
async fn a_rotated_redis_password_is_picked_up() {
    let redis = super::servers::Redis::start().await;
    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |password| {
        let url = format!("redis://app:{password}@127.0.0.1:{}\n", redis.port);
        std::fs::write(&file, url).unwrap();
    };
    let allow = async |password| {
        let rules = ["ACL", "SETUSER", "app", "reset", "on", "~*", "+@all"];
        redis.cli(&[&rules[..], &[password]].concat()).await;
    };
    write("first");
    allow(">first").await;
    let source = format!(
        "kind = 'redis-list', key = 'emails', url_file = {:?}",
        file.path()
    );
    let muster = Muster::start(&pool("q", &source)).await;
    until_backlog(&muster, "q", json!({ "waiting": 0, "in_flight": null })).await;

    allow(">second").await;
    redis.cli(&["CLIENT", "KILL", "USER", "app"]).await;
    until_degraded(&muster, "q").await;
    redis.push_tasks(3, 0.0).await;
    write("second");
    until_backlog(&muster, "q", json!({ "waiting": 3, "in_flight": null })).await;
}

#[tokio::test]
async fn loopback_is_never_proxied_and_an_error_names_the_proxy() {
    let server = BacklogServer::start(json!({ "waiting": 12 })).await;
    let proxy = BacklogServer::start(json!({ "waiting": 7 })).await;
    let config = |url: &str| pool("q", &format!("kind = 'http', url = '{url}'"));
    let by_name = server.url.replace("127.0.0.1", "localhost");
    // Only the proxy is ever asked for this name.
    let far = "http://jobs.invalid/";
    for (url, exempt, says) in [
        (server.url.as_str(), "", "12 waiting"),
        (&by_name, "other.invalid", "12 waiting"),
        (&server.url, "*", "12 waiting"),
        (far, "other.invalid", "7 waiting"),
    ] {
        let env = [("http_proxy", proxy.url.as_str()), ("no_proxy", exempt)];
        assert_has(&check_with_env(&config(url), &env).await, &[says]);
    }

    let closed = format!("127.0.0.1:{}", free_port());
    let env = format!("http://me:hunter2@{closed}");
    let said = check_with_env(&config(far), &[("HTTP_PROXY", &env)]).await;
    assert_has(&said, &[&format!("through the proxy at {closed}")]);
    assert!(!said.contains("hunter2"), "{said}");
}

#[tokio::test]
async fn loopback_written_as_an_ipv4_mapped_address_is_not_proxied() {
    let server = BacklogServer::start(json!({ "waiting": 12 })).await;
    let proxy = BacklogServer::start(json!({ "waiting": 7 })).await;
    let url = server.url.replace("127.0.0.1", "[::ffff:127.0.0.1]");
    let config = pool("q", &format!("kind = 'http', url = '{url}'"));
    let env = [("http_proxy", proxy.url.as_str()), ("no_proxy", "")];
    assert_has(&check_with_env(&config, &env).await, &["12 waiting"]);
}

#[cfg(feature = "otel")]
#[tokio::test]
async fn the_collectors_headers_are_read_from_their_file_for_each_batch() {
    let (collector, file) = (
        BacklogServer::start("").await,
        tempfile::NamedTempFile::new().unwrap(),
    );
    std::fs::write(&file, "x-key: first").unwrap();
    let muster = Muster::start(&format!(
        "tracing = {{ endpoint = '{}', headers_file = {:?} }}\npools.q = {{ max = 9, provider.kind = 'fake' }}",
        collector.url,
        file.path()
    ))
    .await;
    for key in ["first", "second"] {
        std::fs::write(&file, format!("x-key: {key}")).unwrap();
        muster.miss("q", 1).await;
        let sent = async || collector.last_headers().get("x-key").cloned();
        until(sent, |sent| sent.as_ref().is_some_and(|sent| sent == key)).await;
    }
}
