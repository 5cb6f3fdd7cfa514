//! `muster init`.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use super::{Common, say};

const TEMPLATE: &str = include_str!("init.toml");

#[derive(clap::Args)]
pub struct Args {
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, common: &Common) -> anyhow::Result<ExitCode> {
    let path = common.config_path().display();
    let file = std::fs::File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .create_new(!args.force)
        .open(common.config_path());
    file.and_then(|mut file| file.write_all(TEMPLATE.as_bytes())).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            anyhow::anyhow!("{path} exists and was left as it is; name another with --config, or replace it with --force")
        }
        _ => anyhow::anyhow!("cannot write {path}: {error}; name another file with --config"),
    })?;
    if common.json {
        say(serde_json::json!({ "ok": true, "file": path.to_string() }));
    } else {
        say(format_args!(
            "Wrote {path}. Next: `muster check`, then `muster run`."
        ));
    }
    Ok(ExitCode::SUCCESS)
}
