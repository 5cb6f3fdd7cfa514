//! How long `muster simulate` takes, from reading the trace to printing.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::Table;

/// The slowest of Muster's three policies on so many tasks of 0.5 to 3.5 s, at 50 a second.
fn slowest(binary: &Path, tasks: u64) -> Result<f64> {
    let (file, mut trace) = (
        tempfile::NamedTempFile::new()?,
        String::from("at,duration\n"),
    );
    for task in 0..tasks {
        let scatter = (task.wrapping_mul(2_654_435_761) % 1000) as f64 / 1000.0;
        writeln!(
            trace,
            "{:.4},{:.2}",
            (task as f64 + scatter) / 50.0,
            0.5 + 3.0 * scatter
        )?;
    }
    std::fs::write(&file, trace)?;
    let mut slowest = 0.0_f64;
    for (model, policy) in [
        ("invoke", "muster"),
        ("fleet", "muster"),
        ("fleet", "muster-auto"),
    ] {
        let began = Instant::now();
        let run = Command::new(binary)
            .args(["simulate", "--model", model, "--policy", policy, "--trace"])
            .arg(file.path())
            .output()?;
        ensure!(
            run.status.success(),
            "{}",
            String::from_utf8_lossy(&run.stderr)
        );
        slowest = slowest.max(began.elapsed().as_secs_f64());
    }
    Ok(slowest)
}

pub fn million(binary: &Path, table: &mut Table) -> Result<()> {
    let (one, ten) = (slowest(binary, 1_000_000)?, slowest(binary, 10_000_000)?);
    let measured = format!("{one:.1} s for a million tasks, {ten:.1} s for ten million");
    table.row(
        "`muster simulate`",
        measured,
        "under 5 s, and linear",
        one < 5.0 && ten < 13.0 * one,
    );
    Ok(())
}
