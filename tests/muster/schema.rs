use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::init::{HAS_EVERY_KIND, kinds, written};
use crate::real::servers::{output_of, tool};
use crate::support::run;

/// Prints the names of the configs that are not valid.
const VALIDATE: &str = "
import json, jsonschema
schema, configs = json.load(open('input.json'))
jsonschema.Draft7Validator.check_schema(schema)
validator = jsonschema.Draft7Validator(schema)
print(json.dumps([name for name, config in configs if not validator.is_valid(config)]))
";

async fn schema() -> Value {
    let ran = run(TempDir::new().unwrap().path(), &["schema"]).await;
    assert_eq!(ran.status, 0, "{ran:?}");
    ran.json()
}

#[tokio::test]
async fn the_schema_is_printed_with_no_config_at_hand() {
    let schema = schema().await;
    let pool = &schema["properties"]["pools"]["additionalProperties"];
    assert_eq!(pool["required"], json!(["max", "provider"]));
    assert_eq!(pool["properties"]["utilization"]["default"], 0.75);
}

#[tokio::test]
#[ignore = "needs real servers"]
async fn a_validator_accepts_what_init_writes_and_rejects_typos() {
    let pool = |keys| format!("[pools.q]\nprovider.kind = 'fake'\n{keys}");
    let typos = [
        "max = 1\nslot = 2",
        "max = 'many'",
        "max = 100001",
        "min = 1",
        "max = 1\ntuning = 'atuo'",
        "max = 1\ndrain = '45'",
        "max = 1\nsource = { kind = 'rq', url = 'redis://h', key = 'q' }",
        "max = 1\nrules = [{ kind = 'target', metric = 'cpu', target = 1, offset = 1 }]",
    ];
    let sound = [
        "max = '${MAX}'\ntuning = '${TUNING}'\ndry_run = '${DRY}'\ndrain = 'forever'",
        "max = 1\nrules = [{ kind = 'target', metric = 'cpu', target = 1, window = '1m 30s' }]",
    ];
    let own = typos.iter().chain(&sound);
    let mut configs: Vec<_> = own.map(|keys| (keys.to_string(), pool(keys))).collect();
    configs.push(("init".into(), written(&[]).await));
    let (mut sources, mut providers) = (vec!["http".to_owned()], vec!["process".to_owned()]);
    if HAS_EVERY_KIND {
        sources = kinds("provider.kind = 'fake', source.kind = '?????????'").await;
        providers = kinds("provider.kind = '?????????'").await;
    }
    for source in &sources {
        for provider in &providers {
            let args = ["--source", source, "--provider", provider];
            configs.push((args.join(" "), written(&args).await));
        }
    }

    let configs: Vec<_> = configs
        .iter()
        .map(|(name, text)| (name, text.parse::<toml::Table>().unwrap()))
        .collect();
    let folder = TempDir::new().unwrap();
    let input = json!([schema().await, configs]).to_string();
    std::fs::write(folder.path().join("input.json"), input).unwrap();
    let mut python = Command::new(tool("schemathesis/bin/python"));
    let rejected = output_of(python.args(["-c", VALIDATE]).current_dir(&folder)).await;
    assert_eq!(
        serde_json::from_str::<Vec<String>>(&rejected).unwrap(),
        typos
    );
}
