//! The reader is written by hand, so it is watched to see that it takes what the schema says.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{generate, members};
use crate::config::Config;
use crate::sources::Connections;

type Names = BTreeMap<String, BTreeSet<String>>;

thread_local! {
    static NOTED: RefCell<Names> = RefCell::default();
}

/// Records the keys that the reader allows in a table, or the kinds that it allows in a `kind`.
pub fn note<'a>(path: &str, names: impl Iterator<Item = &'a str>) {
    NOTED.with_borrow_mut(|noted| noted.insert(path.into(), names.map(Into::into).collect()));
}

/// What the reader allows on its way through `config`, or `None` if the build leaves a part out.
fn allowed_in(config: &Value) -> Option<Names> {
    NOTED.take();
    let text = toml::to_string(config).unwrap();
    match Config::parse("test", &text, &Connections::default()) {
        Err(error) if error.message.contains("--features") => None,
        _ => Some(NOTED.take()),
    }
}

/// Compares each table in `schema` with what the reader allows at `path`, and returns their number.
fn compare(schema: &Value, config: &Value, path: &[&str]) -> usize {
    let kind_of = |table: &Value| {
        Some(
            table["properties"]["kind"]["anyOf"][0]["enum"][0]
                .as_str()?
                .to_owned(),
        )
    };
    let with_table = |kind: Option<String>| {
        let mut config = config.clone();
        let table = path.iter().fold(&mut config, |table, key| &mut table[key]);
        match kind.as_deref() {
            // Its `tls` is read only once these have been.
            Some("temporal") => {
                *table = json!({ "kind": kind, "address": "127.0.0.1:1", "task_queue": "q" })
            }
            Some(_) => *table = json!({ "kind": kind }),
            None if table.is_null() => *table = json!({}),
            None => {}
        }
        config
    };
    let place = path.join(".");
    if let Some(choices) = schema["anyOf"].as_array() {
        let kinds: BTreeSet<_> = choices.iter().filter_map(kind_of).collect();
        if !kinds.is_empty() {
            let allowed = allowed_in(&with_table(None)).unwrap();
            assert_eq!(
                allowed.get(&format!("{place}.kind")),
                Some(&kinds),
                "kinds of `{place}`"
            );
        }
        return choices
            .iter()
            .map(|choice| compare(choice, config, path))
            .sum();
    }
    if schema["additionalProperties"].is_object() {
        return compare(
            &schema["additionalProperties"],
            config,
            &[path, &["p"]].concat(),
        );
    }
    if schema.get("properties").is_none() {
        return 0;
    }
    let config = with_table(kind_of(schema));
    let Some(allowed) = allowed_in(&config) else {
        return 0;
    };
    let keys = members(&schema["properties"]).map(|(name, _)| name.clone());
    assert_eq!(
        allowed.get(&place),
        Some(&keys.collect()),
        "keys of `{place}` in {config}"
    );
    let inner = members(&schema["properties"]).map(|(name, key)| {
        assert!(
            key["description"].is_string(),
            "`{place}.{name}` has no description"
        );
        compare(key, &config, &[path, &[name]].concat())
    });
    1 + inner.sum::<usize>()
}

#[test]
fn the_schema_and_the_reader_agree_on_the_keys_and_kinds_of_every_table() {
    let config =
        json!({ "pools": { "p": { "max": 1, "provider": { "kind": "fake", "model": "fleet" } } } });
    let tables = compare(&generate(), &config, &[]);
    assert!(tables >= 18, "only {tables} tables were compared");
}
