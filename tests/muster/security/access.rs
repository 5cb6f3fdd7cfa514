use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures::future::join_all;
use hmac::{Hmac, KeyInit, Mac};
use jiff::Timestamp;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use sha2::Sha256;
use tempfile::TempDir;

use super::{POOL, assert_refused, write};
use crate::support::{Muster, assert_has, until};

const EVENT: &str = r#"{"queue":"q"}"#;
const OLD: &[u8] = &[1; 32];
const NEW: &[u8] = &[2; 24];

async fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (
        response.status().as_u16(),
        response.json().await.unwrap_or_default(),
    )
}

fn sign(request: RequestBuilder, key: &[u8], id: &str, age: i64, body: &str) -> RequestBuilder {
    let sent = Timestamp::now().as_second() - age;
    let mac = Hmac::<Sha256>::new_from_slice(key)
        .unwrap()
        .chain_update(format!("{id}.{sent}.{body}"));
    let signature = STANDARD.encode(mac.finalize().into_bytes());
    request
        .header("webhook-id", id)
        .header("webhook-timestamp", sent)
        .header(
            "webhook-signature",
            format!("v1a,AAAA v1,AAAA v1,{signature}"),
        )
        .body(body.to_owned())
}

async fn taking_signatures() -> Muster {
    let folder = TempDir::new().unwrap();
    let secrets = format!(
        "whsec_{}\nwhsec_{}\n",
        STANDARD.encode(OLD),
        STANDARD.encode(NEW)
    );
    let file = write(&folder, "secrets", &secrets);
    Muster::start(&format!(
        "auth = {{ token = 't', webhook_secret_file = {file}, replay_window = '1h' }}\n{POOL}"
    ))
    .await
}

#[tokio::test]
async fn two_tokens_are_valid_at_once_from_an_array_or_a_file() {
    let folder = TempDir::new().unwrap();
    let file = write(&folder, "tokens", "\u{feff}one\r\n\r\n two \r\n");
    for (auth, statuses) in [
        (
            format!("token_file = {file}, events_token = ['a', 'b']"),
            [200, 200, 403, 403],
        ),
        (
            format!("token = ['a', 'b'], events_token_file = {file}"),
            [403, 403, 200, 200],
        ),
    ] {
        let muster = Muster::start(&format!("auth = {{ {auth} }}\n{POOL}")).await;
        let known = ["one", "two", "a", "b"].into_iter().zip(statuses);
        for (token, status) in
            known.chain(["", "on", "onee", "ONE", "one two"].map(|token| (token, 401)))
        {
            let request = muster.request(Method::GET, "/v1/pools").bearer_auth(token);
            assert_eq!(answer(request).await.0, status, "{token} with {auth}");
        }
    }
}

#[tokio::test]
async fn a_wrong_auth_table_is_refused_with_its_mend() {
    let folder = TempDir::new().unwrap();
    let empty = write(&folder, "empty", "\r\n");
    let spaced = write(&folder, "spaced", "a\nhunter2 b");
    let secret = STANDARD.encode(OLD);
    for (auth, mend) in [
        ("token = []", "is empty"),
        ("token = ['a', 'b', 'hunter2']", "two during a rotation"),
        ("token = 'a', token_file = 'b'", "keep one of the two"),
        ("token_file = 'hunter2'", "cannot be read"),
        (&format!("token_file = {empty}"), "the file is empty"),
        (&format!("token_file = {spaced}"), "line 2 of the file"),
        (
            "token = ['a', 'b'], events_token = ['c', 'b']",
            "same as `token`",
        ),
        (
            "token = 'a', webhook_secret = 'whsec_hunter2A'",
            "24 or more bytes",
        ),
        (
            &format!("webhook_secret = 'whsec_{secret}'"),
            "set `token` too",
        ),
        ("allowed_hosts = ['http://muster.test']", "no scheme"),
        ("allowed_hosts = ['muster.test:7400']", "port"),
        ("allowed_hosts = ['*.test']", "`*`"),
    ] {
        assert_refused(&format!("auth = {{ {auth} }}"), &[":1: auth.", mend]).await;
    }
}

#[tokio::test]
async fn a_signature_opens_only_events_and_only_while_it_is_fresh() {
    let muster = taking_signatures().await;
    let post = || muster.request(Method::POST, "/v1/events");
    for (key, id, age) in [(OLD, "a", 0), (NEW, "b", 1800), (NEW, "c", -1800)] {
        assert_eq!(answer(sign(post(), key, id, age, EVENT)).await.0, 202);
    }
    assert_eq!(answer(post().bearer_auth("t").body(EVENT)).await.0, 202);
    for (request, field) in [
        (post().body(EVENT), "Authorization"),
        (post().header("webhook-id", "d"), "webhook-timestamp"),
        (sign(post(), OLD, "", 0, EVENT), "webhook-id"),
        (sign(post(), &[3; 32], "d", 0, EVENT), "webhook-signature"),
        (
            sign(post(), OLD, "d", 0, EVENT).body("[]"),
            "webhook-signature",
        ),
        (sign(post(), OLD, "d", 4000, EVENT), "webhook-timestamp"),
        (sign(post(), OLD, "d", -4000, EVENT), "webhook-timestamp"),
        (
            sign(muster.request(Method::GET, "/v1/pools"), OLD, "d", 0, ""),
            "Authorization",
        ),
        (
            sign(
                muster.request(Method::PUT, "/v1/pools/q/fake"),
                OLD,
                "d",
                0,
                "{}",
            ),
            "Authorization",
        ),
    ] {
        let (status, problem) = answer(request).await;
        assert_eq!((status, &problem["field"]), (401, &json!(field)));
    }
}

#[tokio::test]
async fn a_webhook_id_takes_effect_once_and_a_failure_does_not_use_it_up() {
    let muster = taking_signatures().await;
    let post = |key, id, body| {
        answer(sign(
            muster.request(Method::POST, "/v1/events"),
            key,
            id,
            0,
            body,
        ))
    };
    assert_eq!(post(&[3; 32], "a", EVENT).await.0, 401);
    assert_eq!(post(OLD, "a", "{").await.0, 400);
    assert_eq!(post(OLD, "a", r#"{"queue":"absent"}"#).await.0, 404);

    let answers = join_all((0..10).map(|_| post(OLD, "a", EVENT))).await;
    let count = |receipt: Value| {
        answers
            .iter()
            .filter(|&answer| *answer == (202, receipt.clone()))
            .count()
    };
    assert_eq!(count(json!({ "accepted": 1, "repeated": 0 })), 1);
    assert_eq!(count(json!({ "accepted": 0, "repeated": 1 })), 9);

    assert_eq!(post(NEW, "b", r#"{"queue":"q","count":20}"#).await.0, 202);
    let fake = until(
        async || {
            answer(
                muster
                    .request(Method::GET, "/v1/pools/q/fake")
                    .bearer_auth("t"),
            )
            .await
            .1
        },
        |fake| fake["running"].as_u64() >= Some(21),
    );
    assert_eq!(fake.await["running"], 21);
}

#[tokio::test]
async fn an_open_api_refuses_a_foreign_host_or_origin() {
    let muster = Muster::start(&format!("auth.allowed_hosts = ['Muster.test']\n{POOL}")).await;
    for (host, origin, refused) in [
        ("localhost:7400", None, None),
        ("app.LOCALHOST.", None, None),
        ("192.0.2.1:80", None, None),
        ("[::1]:7400", Some("http://[::1]:7400"), None),
        ("muster.test:8443", Some("https://muster.test:8443"), None),
        ("127.0.0.1:7400", Some("https://muster.test"), None),
        ("other.test", None, Some("Host")),
        ("other.test", Some("http://other.test"), Some("Host")),
        ("127.0.0.1.other.test", None, Some("Host")),
        ("notlocalhost", None, Some("Host")),
        ("localhost:7400", Some("https://other.test"), Some("Origin")),
        (
            "localhost:7400",
            Some("http://localhost:3000"),
            Some("Origin"),
        ),
        (
            "localhost:7400",
            Some("http://192.0.2.1:7400"),
            Some("Origin"),
        ),
        ("localhost:7400", Some("null"), Some("Origin")),
    ] {
        let send = |method, path| {
            let request = muster
                .request(method, path)
                .header("host", host)
                .body(EVENT);
            answer(
                origin
                    .into_iter()
                    .fold(request, |request, origin| request.header("origin", origin)),
            )
        };
        let (status, body) = send(Method::POST, "/v1/events").await;
        let expected = (refused.map_or(202, |_| 403), refused);
        assert_eq!(
            (status, body["field"].as_str()),
            expected,
            "{host} {origin:?}"
        );
        for probe in ["/healthz", "/readyz"] {
            assert_eq!(send(Method::GET, probe).await.0, 200);
        }
    }
    assert_eq!(
        muster.child.output().matches("refused a request").count(),
        1
    );
}

#[tokio::test]
async fn a_dns_name_needs_allowing_or_a_token_and_muster_says_so() {
    let named = |muster: &Muster| {
        answer(
            muster
                .request(Method::GET, "/v1/pools")
                .header("host", "muster.test:7400")
                .bearer_auth("t"),
        )
    };
    let open = Muster::start(&format!("auth.allow_unauthenticated = true\n{POOL}")).await;
    let mend = r#"`allowed_hosts = ["muster.test"]`"#;
    assert_has(named(&open).await.1["detail"].as_str().unwrap(), &[mend]);
    assert_has(&open.child.output(), &["if clients use a DNS name", mend]);

    let guarded = Muster::start(&format!("auth.token = 't'\n{POOL}")).await;
    assert_eq!(named(&guarded).await.0, 200);
}

#[tokio::test]
async fn a_signed_webhook_for_a_pool_with_no_source_is_not_taken_again_after_a_restart() {
    let folder = TempDir::new().unwrap();
    let file = write(&folder, "secret", &STANDARD.encode(NEW));
    let config = format!("auth = {{ token = 't', webhook_secret_file = {file} }}\n{POOL}");
    let mut muster = Muster::start(&config).await;
    for accepted in [1, 0] {
        let request = muster.request(Method::POST, "/v1/events");
        let (_, receipt) = answer(sign(request, NEW, "once", 0, EVENT)).await;
        assert_eq!(receipt["accepted"], accepted);
        muster.restart().await;
    }
}
