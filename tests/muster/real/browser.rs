//! The dashboard, in Chromium. The steps are in `browser.js`.

use std::process::Command;

use super::servers::{output_of, project};
use crate::support::{Muster, assert_has};

const CONFIG: &str = r#"
auth = { token = "${SECRET}", events_token = "only-events" }

[pools.renders]
max = 8
price = 3600
interval = "1s"
drain = "1s"
provider = { kind = "fake", model = "fleet" }

[pools]
webhooks = { max = 5, provider = { kind = "fake" } }
"#;

#[tokio::test]
#[ignore = "needs real servers"]
async fn an_operator_can_work_the_dashboard_in_chromium() {
    let tenants: String = (1..=1200)
        .map(|n| format!("tenant-{n} = {{ max = 2, provider = {{ kind = 'fake' }} }}\n"))
        .collect();
    let muster = Muster::start(&format!("{CONFIG}{tenants}")).await;
    let open = Muster::start("pools.emails = { max = 1, provider = { kind = 'fake' } }").await;
    let script = project("tests/muster/real/browser.js");
    let pid = open.child.id().to_string();
    let config = open.path("muster.toml").display().to_string();
    let args = [&script, &muster.url, "hunter2", &open.url, &pid, &config];
    let passed = output_of(Command::new("node").args(args)).await;
    assert_has(&passed, &["every step passed"]);
}
