//! The commands that call a running Muster.

mod answers;
mod client;
mod export;
mod overrides;
mod status;
mod target;
mod why;

use std::process::ExitCode;

use super::Common;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the pools of a running Muster, those in trouble first
    Status(status::Args),
    /// Explain in plain words why a pool has the workers it has
    Why(why::Args),
    /// Start and stop no worker of a pool until `resume`
    Pause(overrides::Pause),
    /// End a pause or a pin
    Resume(overrides::Resume),
    /// Hold a pool at a count of workers until `resume`
    Pin(overrides::Pin),
    /// Write a pool's recent load as a trace for `simulate` and `tune`
    Export(export::Args),
}

pub async fn run(command: &Command, common: &Common) -> anyhow::Result<ExitCode> {
    match command {
        Command::Status(args) => status::run(args, common).await,
        Command::Why(args) => why::run(args, common).await,
        Command::Pause(args) => overrides::pause(args, common).await,
        Command::Resume(args) => overrides::resume(args, common).await,
        Command::Pin(args) => overrides::pin(args, common).await,
        Command::Export(args) => export::run(args, common).await,
    }?;
    Ok(ExitCode::SUCCESS)
}

/// A duration that is not zero.
fn span(text: &str) -> Result<std::time::Duration, String> {
    Some(crate::text::parse_duration(text)?)
        .filter(|span| !span.is_zero())
        .ok_or_else(|| "is no time at all; give a longer one, such as 30m".into())
}
