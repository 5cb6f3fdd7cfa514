//! What Linux says of a process in `/proc`.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpgid, getsid};

const SHELLS: [&str; 8] = ["sh", "ash", "bash", "busybox", "dash", "ksh", "mksh", "zsh"];

/// A process that has not ended.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Stat {
    /// Its id.
    pub pid: i32,
    /// The id of its process group.
    pub group: i32,
    /// The id of its session.
    pub session: i32,
    /// In ticks since boot. It tells the process from a later one with its id.
    pub began: u64,
    pub(crate) parent: i32,
    /// SIGSTOP or the like has halted it.
    pub(crate) halted: bool,
    /// Bit N-1 is set if it ignores signal N.
    ignored: u64,
    /// The same for the signals that it has a handler for.
    caught: u64,
}

impl Stat {
    /// `None` if it has ended, even if nothing has reaped it yet.
    pub fn of(pid: i32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // The program's name comes first, in brackets, and may hold anything.
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let state = *fields.first().filter(|state| !["Z", "X"].contains(state))?;
        Some(Self {
            pid,
            halted: state == "T",
            parent: fields.get(1)?.parse().ok()?,
            group: fields.get(2)?.parse().ok()?,
            session: fields.get(3)?.parse().ok()?,
            began: fields.get(19)?.parse().ok()?,
            ignored: fields.get(30)?.parse().ok()?,
            caught: fields.get(31)?.parse().ok()?,
        })
    }

    /// Every process that can be seen. There is none where there is no `/proc`.
    pub fn all() -> impl Iterator<Item = Self> {
        ids().filter_map(Self::of)
    }

    /// Every process in the session of one that `is_wanted`, by its id and its group's. Asking for those
    /// two and the session is far quicker than reading the rest.
    pub(crate) fn of_sessions(is_wanted: impl Fn(i32, Option<i32>) -> bool) -> Vec<Self> {
        let ask = |call: fn(Option<Pid>) -> nix::Result<Pid>, id| {
            call(Some(Pid::from_raw(id))).ok().map(Pid::as_raw)
        };
        let all: Vec<_> = ids().map(|id| (id, ask(getsid, id))).collect();
        let wanted = all
            .iter()
            .filter(|&&(id, _)| is_wanted(id, ask(getpgid, id)));
        let sessions: HashSet<_> = wanted.map(|&(_, session)| session).collect();
        let fits = |(_, session): &&(_, Option<_>)| session.is_none() || sessions.contains(session);
        all.iter()
            .filter(fits)
            .filter_map(|&(id, _)| Self::of(id))
            .collect()
    }

    /// The name of the pipe that it has open as `descriptor`, if that is one.
    pub(crate) fn pipe(&self, descriptor: u8) -> Option<String> {
        let target = fs::read_link(format!("/proc/{}/fd/{descriptor}", self.pid)).ok()?;
        let target = target.into_os_string().into_string().ok()?;
        target.starts_with("pipe:").then_some(target)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        (self.pid, self.began) == (other.pid, other.began)
    }

    pub(crate) fn again(&self) -> Option<Self> {
        Self::of(self.pid).filter(|now| now.is(self))
    }

    pub(crate) fn ignores(&self, signal: Signal) -> bool {
        self.ignored >> (signal as u32 - 1) & 1 == 1
    }

    pub(crate) fn catches(&self, signal: Signal) -> bool {
        self.caught >> (signal as u32 - 1) & 1 == 1
    }

    /// How often its main thread has gone to sleep. `None` unless it is asleep now.
    pub(crate) fn naps(&self) -> Option<u64> {
        let status = fs::read(format!("/proc/{}/status", self.pid)).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        field("State:").filter(|state| state.trim().starts_with('S'))?;
        field("voluntary_ctxt_switches:")?.trim().parse().ok()
    }

    /// A script's process has the script's name, so this goes by the program behind it.
    /// `None` if that cannot be read, as while the process is ending.
    pub(crate) fn is_shell(&self) -> Option<bool> {
        let program = fs::read_link(format!("/proc/{}/exe", self.pid)).ok()?;
        Some(is_shell(&program))
    }
}

fn ids() -> impl Iterator<Item = i32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

pub(crate) fn is_shell(program: &Path) -> bool {
    let name = program.file_name().unwrap_or_default().to_string_lossy();
    SHELLS.contains(&name.trim_end_matches(" (deleted)"))
}

/// Whether there is a `/proc`, and it numbers processes as this process does.
pub(crate) fn is_available() -> bool {
    fs::read_link("/proc/self").is_ok_and(|own| own == Path::new(&std::process::id().to_string()))
}
