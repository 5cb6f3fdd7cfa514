//! Requests generated from `/openapi.json`, with each answer checked against it.

use super::servers::{project, tool};
use crate::support::{Muster, assert_has};

const CONFIG: &str = r#"
state = "memory"
auth.token = "${SECRET}"
pools.emails = { max = 5, provider = { kind = "fake" } }
pools.renders = { max = 5, provider = { kind = "fake", model = "fleet" } }
pools.rooms = { max = 5, min = 1, slots = 100, provider = { kind = "fake", model = "fleet" } }
"#;

#[tokio::test]
#[ignore = "needs real servers"]
async fn schemathesis_finds_no_answer_that_departs_from_the_description() {
    let muster = Muster::start(CONFIG).await;
    let mut command = tokio::process::Command::new(tool("schemathesis/bin/schemathesis"));
    command
        .env_clear()
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .env(
            "SCHEMATHESIS_HOOKS",
            project("tests/muster/real/schemathesis_hooks.py"),
        )
        .current_dir(&muster.folder)
        .args([
            "--config-file",
            &project("tests/muster/real/schemathesis.toml"),
        ])
        .args(["run", &format!("{}/openapi.json", muster.url)])
        .args(["--header", "Authorization: Bearer hunter2"]);
    let output = command.kill_on_drop(true).output().await.unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{report}");
    assert!(output.status.success());
    assert_has(&report, &["Tested: 19"]);
}
