use reqwest::{Certificate, Client};
use tempfile::TempDir;

use super::{POOL, assert_refused, connect, last_words, write};
use crate::support::Muster;

/// A certificate for 127.0.0.1 and its key, as PEM.
fn certificate() -> (String, String) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    (made.cert.pem(), made.signing_key.serialize_pem())
}

#[tokio::test]
async fn the_api_is_served_over_tls_and_a_stalled_handshake_is_dropped() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate();
    let cert_file = write(
        &folder,
        "cert",
        &format!("\u{feff}{}", cert.replace('\n', "\r\n")),
    );
    let key_file = write(&folder, "key", &key);
    let mut muster = Muster::start(&format!(
        "tls = {{ cert_file = {cert_file}, key_file = {key_file} }}\nhttp.client_timeout = '3s'\n{POOL}"
    ))
    .await;
    assert!(muster.url.starts_with("https://"));
    let stalled = connect(&muster.url, [0x16, 3, 1]).await;

    let trusted = [Certificate::from_pem(cert.as_bytes()).unwrap()];
    let client = Client::builder()
        .no_proxy()
        .tls_certs_only(trusted)
        .build()
        .unwrap();
    let batch = format!("[{}]", [r#"{"queue":"q"}"#; 10_000].join(","));
    let response = client
        .post(format!("{}/v1/events", muster.url))
        .body(batch)
        .send();
    assert_eq!(response.await.unwrap().status(), 202);

    let plain = connect(&muster.url, "GET /healthz HTTP/1.1\r\n\r\n").await;
    assert!(!last_words(plain).await.contains("200 OK"));
    assert_eq!(last_words(stalled).await, "");
    assert!(muster.child.stop().success());
}

#[tokio::test]
async fn missing_or_mismatched_files_are_named() {
    let folder = TempDir::new().unwrap();
    let ((cert, key), (_, other)) = (certificate(), certificate());
    let pem = |label| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    let cert = write(&folder, "cert", &cert);
    let key = write(&folder, "key", &key);
    let other = write(&folder, "other", &other);
    let bad_cert = write(&folder, "bad-cert", &pem("CERTIFICATE"));
    let bad_key = write(&folder, "bad-key", &pem("PRIVATE KEY"));
    let absent = "'absent.pem'".to_owned();
    for (cert, key, fault) in [
        (&absent, &key, "tls.cert_file: the file cannot be read"),
        (&cert, &absent, "tls.key_file: the file cannot be read"),
        (&key, &cert, "tls.cert_file: the file holds no whole"),
        (&cert, &cert, "tls.key_file: the file holds no private key"),
        (&cert, &other, "tls.key_file: is not the key of"),
        (&bad_cert, &key, "tls.cert_file: the first certificate"),
        (&cert, &bad_key, "tls.key_file: the key cannot be used"),
    ] {
        assert_refused(
            &format!("tls = {{ cert_file = {cert}, key_file = {key} }}"),
            &[fault],
        )
        .await;
    }
    assert_refused(
        &format!("tls.cert_file = {cert}"),
        &["tls.key_file: is required"],
    )
    .await;
}
