//! Finding a worker's program, and starting it.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use muster_provider::{ErrorClass, Launch, Probe, ProviderError, launch_variables};
use nix::errno::Errno;
use tokio::process::Command;

use crate::Config;
use crate::child::Child;

const WRAPPER: &str = "muster-worker";

/// How a worker comes and goes.
#[derive(Clone, Copy)]
pub enum Model {
    Invoke,
    Fleet,
}

pub fn spawn(
    config: &Config,
    pool: &str,
    worker: &str,
    port: u16,
    model: Model,
) -> Result<Child, ProviderError> {
    let program = match config.program() {
        WRAPPER => find(config, WRAPPER)?,
        program => program.into(),
    };
    let mut command = Command::new(&program);
    command.args(config.command.iter().skip(1));
    if config.cwd.is_some() {
        let folder = folder(config)?;
        command.env("PWD", &folder).current_dir(folder);
    }
    let report_to = config.report_to.as_deref();
    let lifetime = config.lifetime.filter(|_| matches!(model, Model::Invoke));
    command.envs(report_to.map(|url| ("MUSTER_URL", url)));
    command.envs(launch_variables(
        &Launch::new(pool, worker),
        report_to,
        lifetime,
    ));
    if let Model::Fleet = model {
        command.env("MUSTER_MODEL", "fleet");
    }
    // The config may set any variable but those by which a worker is found again.
    let leader = command
        .env("PORT", port.to_string())
        .envs(&config.env)
        .env("MUSTER_PORT", port.to_string())
        .env("MUSTER_STATE", &config.mark)
        .env("MUSTER_POOL", pool)
        .env("MUSTER_WORKER", worker)
        .stdin(Stdio::null())
        .process_group(0)
        .spawn()
        .map_err(|error| refusal(config.program(), &error))?;
    Ok(Child::own(leader, &program))
}

/// Finds the program, and the one that it wraps if it is the wrapper.
pub fn probe(config: &Config, model: Model) -> Result<Probe, ProviderError> {
    let program = find(config, config.program())?;
    let wrapped = config
        .command
        .iter()
        .skip_while(|word| *word != "--")
        .nth(1);
    let summary = match wrapped.filter(|_| program.ends_with(WRAPPER)) {
        Some(inner) => format!("runs {} under {WRAPPER}", find(config, inner)?.display()),
        None => format!("runs {}", program.display()),
    };
    let mut probe = Probe::new(summary);
    if matches!(model, Model::Invoke) && config.lifetime.is_none() && never_leaves(config) {
        probe.warnings.push(format!(
            "this worker does not exit when it is idle, so the pool would never shrink; set \
             `model = \"fleet\"`, or begin `command` with \"{WRAPPER}\", \"--\""
        ));
    }
    Ok(probe)
}

/// Whether the command is a well-known worker that runs until it is stopped.
fn never_leaves(config: &Config) -> bool {
    let words = config
        .command
        .iter()
        .flat_map(|item| item.split([' ', ';', '=']));
    let names: Vec<_> = words.filter_map(|word| word.rsplit('/').next()).collect();
    let has = |any: &[&str]| names.iter().any(|name| any.contains(name));
    let is_known = has(&["sidekiq"]) || (has(&["celery", "rq"]) && has(&["worker"]));
    is_known && !has(&[WRAPPER, "--burst", "--max-idle-time"])
}

/// The folder in which workers start.
fn folder(config: &Config) -> Result<PathBuf, ProviderError> {
    let Some(cwd) = &config.cwd else {
        return Ok(std::env::current_dir().unwrap_or_default());
    };
    let found = std::path::absolute(cwd).ok().filter(|path| path.is_dir());
    found.ok_or_else(|| {
        let message = format!(
            "cannot start workers in `{}`: there is no such folder. Set `cwd` to the folder of \
             your app; a relative path starts from where Muster runs",
            cwd.display()
        );
        ProviderError::new(ErrorClass::Permanent, message)
    })
}

/// Looks on the worker's PATH, and for the wrapper also beside Muster itself.
fn find(config: &Config, program: &str) -> Result<PathBuf, ProviderError> {
    let path = config.env.get("PATH").map(Into::into);
    let path = path.or_else(|| std::env::var_os("PATH"));
    if let Ok(found) = which::which_in(program, path, folder(config)?) {
        return Ok(found);
    }
    if program != WRAPPER {
        return Err(not_runnable(
            program,
            "it was not found, or is not executable",
        ));
    }
    let beside = std::env::current_exe().map(|muster| muster.with_file_name(WRAPPER));
    beside.ok().filter(|path| Path::is_file(path)).ok_or_else(|| {
        let message = format!(
            "cannot run `{WRAPPER}`: it is neither on PATH nor beside `muster`. Install it with \
             `cargo install --locked --path worker` in Muster's checkout"
        );
        ProviderError::new(ErrorClass::Permanent, message)
    })
}

fn refusal(program: &str, error: &std::io::Error) -> ProviderError {
    let class = match error.raw_os_error().map(Errno::from_raw) {
        Some(Errno::EAGAIN | Errno::ENOMEM | Errno::EMFILE | Errno::ENFILE) => {
            ErrorClass::AtCapacity
        }
        Some(Errno::ETXTBSY) => ErrorClass::Transient,
        _ => return not_runnable(program, &error.to_string()),
    };
    ProviderError::new(class, format!("cannot start `{program}` just now: {error}"))
}

fn not_runnable(program: &str, why: &str) -> ProviderError {
    ProviderError::new(
        ErrorClass::Permanent,
        format!(
            "cannot run `{program}`: {why}. The first item of `command` must be a program on PATH or \
             a path to one, and each argument an item of its own"
        ),
    )
}
