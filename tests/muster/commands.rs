use serde_json::json;
use tempfile::TempDir;

use crate::support::{BacklogServer, Muster, assert_has, free_port, run, run_with_config};

#[tokio::test]
async fn init_writes_a_config_that_checks_and_runs_and_overwrites_nothing() {
    let folder = TempDir::new().unwrap();
    let missing = run(folder.path(), &["run"]).await;
    assert_eq!(missing.status, 2);
    assert_has(&missing.stderr, &["muster.toml", "muster init"]);

    assert_eq!(run(folder.path(), &["init"]).await.status, 0);
    assert_eq!(
        run(folder.path(), &["check", "--json"]).await.json()["ok"],
        true
    );
    let path = folder.path().join("muster.toml");
    let written = std::fs::read_to_string(&path).unwrap();
    let muster = Muster::start(&written.replace("\nlisten", "\n# listen")).await;
    muster.miss("emails", 20).await;
    muster.fake_running("emails", 3).await;

    std::fs::write(&path, "mine").unwrap();
    assert_eq!(run(folder.path(), &["init"]).await.status, 1);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "mine");
    assert_eq!(run(folder.path(), &["init", "--force"]).await.status, 0);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), written);
}

#[tokio::test]
async fn check_tells_what_is_wrong_with_an_http_source() {
    let source = BacklogServer::start("").await;
    let config = |url: &str| {
        format!(
            r#"[pools.q]
            max = 1
            provider.kind = "fake"
            source = {{ kind = "http", url = "{url}?key=${{SECRET}}", waiting = "/q/n", headers.x-key = "${{SECRET}}" }}"#
        )
    };
    for (status, body, cause, says) in [
        (
            200,
            r#"{"q":{"n":"4"},"in_flight":1.5}"#,
            None,
            "4 waiting, 2 in flight",
        ),
        (
            200,
            r#"{"q":{"n":null}}"#,
            Some("bad_answer"),
            "null at `/q/n`",
        ),
        (200, r#"{"q":{"n":-1}}"#, Some("bad_answer"), "0 or more"),
        (200, r#"{"depth":1}"#, Some("bad_answer"), "it has /depth"),
        (200, "<html>", Some("bad_answer"), "not JSON"),
        (200, &" ".repeat(2 << 20), Some("bad_answer"), "1 MiB"),
        (302, "", Some("bad_answer"), "redirects"),
        (401, "", Some("credentials"), "`headers`"),
        (404, "", Some("missing"), "the path"),
    ] {
        source.answer(status, body);
        let ran = run_with_config(config(&source.url), &["check", "--json"]).await;
        let finding = &ran.json()["findings"][0];
        assert_eq!(
            (ran.status, finding["cause"].as_str()),
            (cause.is_some().into(), cause),
            "{ran:?}"
        );
        assert_has(finding["message"].as_str().unwrap(), &[says]);
        assert!(!ran.stdout.contains("hunter2"));
    }
    assert_eq!(source.last_headers()["x-key"], "hunter2");

    let nobody = config(&format!("http://127.0.0.1:{}/", free_port()));
    let ran = run_with_config(&nobody, &["check"]).await;
    assert_has(&ran.stdout, &["error", "cannot reach"]);
    assert!(ran.status == 1 && !ran.stdout.contains("hunter2"));
    assert_eq!(
        run_with_config(&nobody, &["check", "--offline"])
            .await
            .status,
        0
    );
}

#[tokio::test]
async fn check_finds_a_missing_program_and_starts_none_that_is_there() {
    let folder = TempDir::new().unwrap();
    let config = r#"
        pools.a = { max = 1, min = 1, hold = "1m", provider = { kind = "process", command = ["touch", "started"] } }
        pools.b = { max = 1, provider = { kind = "process", command = ["python3 worker.py"] } }
    "#;
    std::fs::write(folder.path().join("muster.toml"), config).unwrap();
    let ran = run(folder.path(), &["check"]).await;
    assert_eq!(ran.status, 1);
    assert_has(
        &ran.stdout,
        &[
            "`hold` applies only to fleets",
            "ok       a provider",
            "error    b provider",
            "an item of its own",
        ],
    );
    assert!(!folder.path().join("started").exists());
}

#[tokio::test]
async fn a_port_that_is_taken_is_a_failure_with_its_mend() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!(
        "listen = \"{}\"\npools.q = {{ max = 1, provider.kind = \"fake\" }}",
        taken.local_addr().unwrap()
    );
    let ran = run_with_config(config, &["run"]).await;
    assert_eq!(ran.status, 1);
    assert_has(&ran.stderr, &["cannot listen", "`listen`"]);
}

#[tokio::test]
async fn the_demo_works_a_pool_of_each_model_with_no_config() {
    let folder = TempDir::new().unwrap();
    let args = [
        "demo",
        "--listen",
        "127.0.0.1:0",
        "--seconds",
        "7",
        "--json",
    ];
    let (told, summed) = tokio::join!(run(folder.path(), &args[..5]), run(folder.path(), &args));
    assert_eq!((told.status, summed.status), (0, 0));
    assert_has(&told.stdout, &["launching", "scaling out", "Summary"]);
    let summary = summed.json();
    for (pool, model) in summary["pools"]
        .as_array()
        .unwrap()
        .iter()
        .zip(["invoke", "fleet"])
    {
        assert_eq!(pool["model"], json!(model));
        assert!(
            pool["done"].as_u64() > Some(0) && pool["peak_workers"].as_u64() > Some(0),
            "{pool}"
        );
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}
