//! `muster completions`.

use std::process::ExitCode;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Common, say};

#[derive(clap::Args)]
pub struct Args {
    /// The shell that will read the script
    shell: Shell,
}

pub fn run(args: &Args, common: &Common) -> ExitCode {
    // The generator panics if a write fails, as one to a closed pipe would.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "muster", &mut script);
    let script = String::from_utf8_lossy(&script);
    if common.json {
        say(serde_json::json!({ "shell": args.shell.to_string(), "script": script }));
    } else {
        say(script.trim_end());
    }
    ExitCode::SUCCESS
}
