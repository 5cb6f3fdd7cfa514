//! Measures a built Muster from outside, on Linux: `muster-bench BINARY [NAME...]`.
//!
//! It prints a Markdown table, and ends with status 1 if a goal is missed.

mod events;
mod lambda;
mod leases;
mod pools;
mod process;
mod simulator;
mod wire;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const NAMES: [&str; 7] = [
    "events",
    "latency",
    "pools",
    "ids",
    "attached",
    "leases",
    "simulator",
];

/// Prints rows as they come, and remembers whether every goal was met.
#[derive(Default)]
struct Table {
    missed: bool,
}

impl Table {
    fn row(&mut self, what: &str, measured: String, goal: &str, met: bool) {
        self.missed |= !met;
        println!(
            "| {what} | {measured} | {goal}{} |",
            if met { "" } else { " (missed)" }
        );
    }
}

fn main() -> Result<ExitCode> {
    let mut args = std::env::args().skip(1);
    let first = args
        .next()
        .with_context(|| format!("usage: muster-bench BINARY [{}]...", NAMES.join("|")))?;
    if first == "--bare-server" {
        return tokio::runtime::Runtime::new()?.block_on(events::bare_server());
    }
    let (binary, chosen) = (
        PathBuf::from(first).canonicalize()?,
        args.collect::<Vec<_>>(),
    );
    ensure!(
        chosen.iter().all(|name| NAMES.contains(&name.as_str())),
        "choose among {}",
        NAMES.join(", ")
    );
    let (_, files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, files.min(65_536), files)?;

    // One thread, so that what is measured has the rest of the machine.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let mut table = Table::default();
    println!("| | measured | goal |\n|---|---|---|");
    for name in NAMES
        .into_iter()
        .filter(|name| chosen.is_empty() || chosen.iter().any(|chosen| chosen == name))
    {
        let run = async {
            match name {
                "events" => events::throughput(&binary, &mut table).await,
                "latency" => lambda::latency(&binary, &mut table).await,
                "pools" => pools::scale(&binary, &mut table).await,
                "ids" => events::distinct_ids(&binary, &mut table).await,
                "attached" => lambda::attached(&binary, &mut table).await,
                "leases" => leases::warm(&binary, &mut table).await,
                _ => simulator::million(&binary, &mut table),
            }
        };
        let limited =
            async { tokio::time::timeout(std::time::Duration::from_secs(900), run).await? };
        runtime
            .block_on(limited)
            .with_context(|| format!("in `{name}`"))?;
    }
    Ok(if table.missed {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}
