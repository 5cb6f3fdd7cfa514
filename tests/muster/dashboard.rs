//! The dashboard's files. `real/browser.rs` tests what they do.

use std::collections::BTreeSet;

use reqwest::Method;
use tempfile::TempDir;

use crate::support::{Muster, assert_has, run};

const CONFIG: &str = r#"
auth.token = "${SECRET}"
pools.emails = { max = 1, provider = { kind = "fake" } }
"#;

/// The files that the page links to, or that a module imports.
fn named_in(text: &str) -> impl Iterator<Item = String> {
    text.split('"')
        .filter_map(|quoted| quoted.strip_prefix("assets/").or(quoted.strip_prefix("./")))
        .map(|name| format!("/assets/{name}"))
}

#[tokio::test]
async fn the_page_and_all_that_it_loads_need_no_token_and_come_under_a_strict_policy() {
    let muster = Muster::start(CONFIG).await;
    let (mut wanted, mut served) = (vec!["/".to_owned()], BTreeSet::new());
    while let Some(path) = wanted.pop() {
        if !served.insert(path.clone()) {
            continue;
        }
        let response = muster.request(Method::GET, &path).send().await.unwrap();
        assert_eq!(response.status(), 200, "{path}");
        let header = |name| response.headers()[name].to_str().unwrap();
        let media_type = match path.rsplit('.').next().unwrap() {
            "js" => "text/javascript",
            "css" => "text/css",
            "svg" => "image/svg+xml",
            _ => "text/html",
        };
        assert_has(header("content-type"), &[media_type]);
        assert_eq!(header("x-content-type-options"), "nosniff");
        let policy = header("content-security-policy");
        assert_has(policy, &["default-src 'none'", "frame-ancestors 'none'"]);
        assert!(!policy.contains("unsafe"), "{policy}");
        wanted.extend(named_in(&response.text().await.unwrap()));
    }
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/http/dashboard/assets");
    for file in std::fs::read_dir(folder).unwrap() {
        let path = format!("/assets/{}", file.unwrap().file_name().display());
        assert!(served.contains(&path), "nothing loads {path}");
    }

    assert_eq!(muster.send(Method::GET, "/v1/pools", "").await.0, 401);
    assert_eq!(muster.send(Method::GET, "/assets/no.js", "").await.0, 404);
    assert_eq!(muster.send(Method::POST, "/", "").await.0, 405);
}

#[tokio::test]
async fn the_demo_prints_the_dashboards_address() {
    let folder = TempDir::new().unwrap();
    let args = ["demo", "--listen", "127.0.0.1:0", "--seconds", "0"];
    let demo = run(folder.path(), &args).await;
    assert_has(&demo.stdout, &["The dashboard is at http://127.0.0.1:"]);
}
