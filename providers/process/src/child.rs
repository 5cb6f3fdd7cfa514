//! One worker's process group, from its start until none of it is left.

use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use muster_provider::{ErrorClass, Exit, ProviderError};
use nix::errno::Errno;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::process::Command;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{Config, Survivor};

/// Only the leader's end can be waited for. The rest of its group is looked for this often.
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// The end of a leader that is not a child is looked for this often.
const WATCH_EVERY: Duration = Duration::from_millis(100);

enum Leader {
    Own(tokio::process::Child),
    Adopted(Survivor),
}

impl Leader {
    /// Only a parent learns how a process ended, so an adopted one is taken to have ended well.
    async fn wait(&mut self) -> io::Result<ExitStatus> {
        match self {
            Self::Own(child) => child.wait().await,
            Self::Adopted(survivor) => {
                while survivor.leader_runs() {
                    sleep(WATCH_EVERY).await;
                }
                Ok(ExitStatus::default())
            }
        }
    }
}

pub struct Child {
    leader: Leader,
    /// `None` once the group is known to be empty, as its number may then be given to another.
    group: Option<Pid>,
}

pub fn spawn(config: &Config, pool: &str, worker: &str, port: u16) -> Result<Child, ProviderError> {
    let urls = config.report_to.iter().flat_map(|url| {
        [
            ("MUSTER_URL", url.clone()),
            (
                "MUSTER_HEARTBEAT_URL",
                format!("{url}/v1/pools/{pool}/workers/{worker}"),
            ),
        ]
    });
    let leader = Command::new(config.program())
        .args(config.command.iter().skip(1))
        .env("PORT", port.to_string())
        .envs(urls)
        .envs(&config.env)
        .env("MUSTER_PORT", port.to_string())
        .env("MUSTER_STATE", &config.mark)
        .env("MUSTER_POOL", pool)
        .env("MUSTER_WORKER", worker)
        .stdin(Stdio::null())
        .process_group(0)
        .spawn()
        .map_err(|error| refusal(config.program(), &error))?;
    let group = leader
        .id()
        .and_then(|id| i32::try_from(id).ok())
        .map(Pid::from_raw);
    Ok(Child {
        leader: Leader::Own(leader),
        group,
    })
}

pub fn adopt(survivor: Survivor) -> Child {
    Child {
        group: Some(Pid::from_raw(survivor.group)),
        leader: Leader::Adopted(survivor),
    }
}

fn refusal(program: &str, error: &io::Error) -> ProviderError {
    let class = match error.raw_os_error().map(Errno::from_raw) {
        Some(Errno::EAGAIN | Errno::ENOMEM | Errno::EMFILE | Errno::ENFILE) => {
            ErrorClass::AtCapacity
        }
        Some(Errno::ETXTBSY) => ErrorClass::Transient,
        _ => return not_runnable(program, &error.to_string()),
    };
    ProviderError::new(class, format!("cannot start `{program}` just now: {error}"))
}

pub fn not_runnable(program: &str, why: &str) -> ProviderError {
    ProviderError::new(
        ErrorClass::Permanent,
        format!(
            "cannot run `{program}`: {why}. The first item of `command` must be a program on PATH or \
             a path to one, and each argument an item of its own"
        ),
    )
}

impl Child {
    /// Waits until the worker ends, is told to, or runs out of time, and then clears its group away.
    /// Also returns whether it was told to end.
    pub async fn supervise(
        mut self,
        stop: &CancellationToken,
        disowned: &CancellationToken,
        lifetime: Option<Duration>,
        grace: Duration,
    ) -> (Exit, bool) {
        let ended = tokio::select! {
            biased;
            () = disowned.cancelled() => {
                self.group = None;
                return (Exit::Detached, true);
            }
            status = self.leader.wait() => Some(status),
            () = stop.cancelled() => None,
            () = sleep(lifetime.unwrap_or_default()), if lifetime.is_some() => None,
        };
        stop.cancel();
        self.signal(Some(Signal::SIGTERM));
        if timeout(grace, self.group_ends()).await.is_err() {
            self.signal(Some(Signal::SIGKILL));
            let _ = self.leader.wait().await;
            self.group = None;
        }
        match ended {
            None => (Exit::Finished, true),
            Some(Ok(status)) if status.success() => (Exit::Finished, false),
            Some(Ok(status)) => (
                Exit::Crashed(format!("the worker ended with {status}")),
                false,
            ),
            Some(Err(error)) => (
                Exit::Crashed(format!("lost track of the worker: {error}")),
                false,
            ),
        }
    }

    async fn group_ends(&mut self) {
        let _ = self.leader.wait().await;
        while self.signal(None) {
            sleep(LOOK_EVERY).await;
        }
    }

    /// Signals the group, and returns whether any of it is left.
    fn signal(&mut self, signal: Option<Signal>) -> bool {
        if let (Some(_), Leader::Adopted(survivor)) = (self.group, &self.leader)
            && !survivor.group_runs()
        {
            self.group = None;
        }
        self.group = self.group.filter(|&group| killpg(group, signal).is_ok());
        self.group.is_some()
    }
}

/// If the runtime goes down first, the group still goes with it.
impl Drop for Child {
    fn drop(&mut self) {
        self.signal(Some(Signal::SIGKILL));
    }
}
