//! Seeded fuzzing of what clients send: event bodies, signatures, `Host` and `Origin`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use axum::response::IntoResponse;
use jiff::Timestamp;
use proptest::prelude::*;
use tokio_util::sync::CancellationToken;
use url::{Host, Url};

use super::forward::Forwarded;
use super::webhook::{Signed, Webhook};
use super::{Api, Deliveries, SeenIds, Settings, body, browsers, events};
use crate::config::Config;
use crate::controller::{Controller, Pool};
use crate::fuzz::{mutations, runs};
use crate::providers::Clients;
use crate::sources::Connections;
use crate::telemetry::Span;

/// A config with the pool `q`, under the lines of `top`.
pub fn config(top: &str) -> Config {
    let text = format!("{top}\n[pools.q]\nmax = 5\nprovider.kind = 'fake'");
    Config::parse("test", &text, &Connections::default()).unwrap()
}

/// Leaves out the bytes that HTTP does not let into a header.
fn headers<const N: usize>(pairs: [(&'static str, &[u8]); N]) -> HeaderMap {
    let header = |(name, value): (_, &[u8])| {
        let sendable: Vec<_> = value
            .iter()
            .copied()
            .filter(|byte| !byte.is_ascii_control())
            .collect();
        (
            HeaderName::from_static(name),
            HeaderValue::from_bytes(&sendable).unwrap(),
        )
    };
    pairs.into_iter().map(header).collect()
}

/// The example that the Standard Webhooks libraries test with: id, timestamp, signature and body.
const EXAMPLE: [&str; 4] = [
    "msg_p5jXN8AQM9LWM0D4loKWxJek",
    "1614265330",
    "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=",
    r#"{"test": 2432232314}"#,
];

#[test]
fn the_standard_example_verifies_and_no_change_to_it_does() {
    let auth =
        config("auth = { token = 't', webhook_secret = 'whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw' }")
            .server
            .auth;
    let names = ["webhook-id", "webhook-timestamp", "webhook-signature"];
    let sent = |parts: [&[u8]; 4]| headers([0, 1, 2].map(|index| (names[index], parts[index])));
    let verifies = |parts: [&[u8]; 4], late: i64| {
        let now = Timestamp::from_second(1_614_265_330 + late).unwrap();
        Signed::read(&sent(parts), now, auth.replay_window)
            .and_then(|signed| signed.verify(parts[3], &auth.webhook_secrets))
            .is_ok()
    };
    let example = EXAMPLE.map(str::as_bytes);
    assert_eq!(
        [-301, -300, 0, 300, 301].map(|late| verifies(example, late)),
        [false, true, true, true, false]
    );

    let changes = (0..4usize).prop_flat_map(|index| (Just(index), mutations(&[EXAMPLE[index]])));
    proptest!(runs(), |((index, bytes) in changes)| {
        let mut parts = example;
        parts[index] = &bytes;
        let headers = sent(parts);
        let [id, timestamp, signatures] = names.map(|name| headers[name].as_bytes());
        let is_intact = [id, timestamp, parts[3]] == [example[0], example[1], example[3]]
            && signatures.split(|&byte| byte == b' ').any(|one| one == example[2]);
        prop_assert_eq!(verifies(parts, 0), is_intact);
    });
}

#[test]
fn any_event_body_is_taken_or_refused_with_a_short_reason() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let _inside = runtime.enter();
    let config = config("");
    let pools = config
        .pools
        .into_iter()
        .map(|pool| Pool::new(pool, &Clients::default()));
    let controller = Controller::start(pools.collect());
    let api = Arc::new(Api {
        pools: controller.pools(),
        peers: Default::default(),
        settings: Settings::new(Arc::new(config.server).into()),
        seen: SeenIds::default(),
        deliveries: Deliveries::new(),
        closing: CancellationToken::new(),
    });
    let bodies = mutations(&[
        r#"{"queue":"q"}"#,
        r#"[{"queue":"q","kind":"matched","count":1000000000,"id":"a"},{"queue":"q","kind":"enqueued","id":7}]"#,
        r#"{"task_queue_name":"q","is_sync_match":false,"no_sync_match_signals_batched":3}"#,
    ]);
    proptest!(runs(), |(bytes in bodies)| {
        let answer = runtime.block_on(async {
            let webhook = Webhook { body: body::parse(&bytes)?, delivery: None };
            let traced = events::Traced(Span::webhook(&Default::default()));
            let answer = events::post(State(api.clone()), Forwarded(false), traced, webhook).await;
            // Lets the pool decide on what it was sent.
            tokio::task::yield_now().await;
            answer
        });
        if let Err(problem) = &answer {
            prop_assert!(problem.detail().len() < 1000);
        }
        prop_assert!([202, 400, 404].contains(&answer.into_response().status().as_u16()));
    });
}

proptest! {
    #![proptest_config(runs())]

    /// The `url` crate reads a host as browsers do.
    #[test]
    fn a_host_that_passes_is_one_that_no_stranger_can_own(
        host in mutations(&["localhost:7400", "a.localhost", "10.0.0.1", "[::1]:80", "muster.test.", "localhost.other.test"]),
    ) {
        let headers = headers([("host", &host)]);
        if browsers::check(&headers, &["muster.test".into()]).is_ok()
            && let Ok(url) = Url::parse(&format!("http://{}", headers["host"].to_str().unwrap()))
            && let Some(Host::Domain(name)) = url.host()
        {
            let name = name.trim_end_matches('.');
            prop_assert!(["localhost", "muster.test"].contains(&name) || name.ends_with(".localhost"), "{}", name);
        }
    }

    #[test]
    fn an_origin_that_passes_is_our_own_or_allowed(
        origin in mutations(&["http://127.0.0.1:7400", "https://muster.test", "http://10.0.0.1:7400", "null"]),
    ) {
        let headers = headers([("host", b"127.0.0.1:7400"), ("origin", &origin)]);
        if browsers::check(&headers, &["muster.test".into()]).is_ok()
            && let Ok(url) = Url::parse(headers["origin"].to_str().unwrap())
        {
            let name = url.host_str().unwrap().trim_end_matches('.');
            prop_assert!(name == "muster.test" || (name, url.port()) == ("127.0.0.1", Some(7400)), "{}", url);
        }
    }
}
