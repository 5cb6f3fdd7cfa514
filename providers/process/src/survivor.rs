//! Workers that outlived the Muster that started them, found by the marks in their environment.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::Read;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// Linux counts a process's times in hundredths of a second.
const TICK: Duration = Duration::from_millis(10);
/// The most that Linux lets a program start with, at the usual size of stack.
const MAX_ENVIRONMENT_BYTES: usize = 2 << 20;

/// A worker that is running and is not a child of this process.
#[derive(Debug, Clone)]
pub struct Survivor {
    pub(crate) pool: String,
    pub(crate) worker: String,
    pub(crate) port: u16,
    pub(crate) group: i32,
    /// In ticks since boot. It tells the group's leader from a later process with its number.
    began: u64,
}

/// What `/proc/PID/stat` says of a process that has not ended.
struct Stat {
    group: i32,
    session: i32,
    began: u64,
}

impl Stat {
    fn of(pid: i32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // The program's name comes first, in brackets, and may hold anything.
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        fields
            .first()
            .filter(|&&state| state != "Z" && state != "X")?;
        Some(Self {
            group: fields.get(2)?.parse().ok()?,
            session: fields.get(3)?.parse().ok()?,
            began: fields.get(19)?.parse().ok()?,
        })
    }
}

fn processes() -> impl Iterator<Item = (i32, Stat)> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        Some((pid, Stat::of(pid)?))
    })
}

/// While a process changes its program, this reads as empty for a moment, and a reading in several
/// pieces would be cut short.
fn environment(pid: i32, room: &mut [u8]) -> &[u8] {
    for _ in 0..40 {
        match File::open(format!("/proc/{pid}/environ")).and_then(|mut file| file.read(room)) {
            Ok(0) => std::thread::sleep(Duration::from_millis(5)),
            read => return &room[..read.unwrap_or(0)],
        }
    }
    &[]
}

impl Survivor {
    /// The workers that carry `mark`, oldest first. It blocks, and finds none where there is no `/proc`.
    pub fn find(mark: &str) -> Vec<Self> {
        // A worker leads a group and never a session, which leaves out daemons that one has started.
        let mut leaders: Vec<_> = processes()
            .filter(|(pid, stat)| *pid == stat.group && *pid != stat.session)
            .collect();
        leaders.sort_by_key(|(pid, stat)| (stat.began, *pid));
        let (mut seen, mut room) = (HashSet::new(), vec![0; MAX_ENVIRONMENT_BYTES]);
        let marked = leaders.into_iter().filter_map(|(group, stat)| {
            let variables: BTreeMap<_, _> = environment(group, &mut room)
                .split(|&byte| byte == 0)
                .filter_map(|entry| str::from_utf8(entry).ok()?.split_once('='))
                .collect();
            variables.get("MUSTER_STATE").filter(|&&its| its == mark)?;
            Some(Self {
                pool: (*variables.get("MUSTER_POOL")?).into(),
                worker: (*variables.get("MUSTER_WORKER")?).into(),
                port: variables.get("MUSTER_PORT")?.parse().ok()?,
                group,
                began: stat.began,
            })
        });
        marked
            .filter(|found| seen.insert((found.pool.clone(), found.worker.clone())))
            .collect()
    }

    /// The same for processes that can see each other's workers, and empty where none can be seen.
    pub fn machine() -> String {
        let known = || {
            let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
            let namespace = fs::read_link("/proc/self/ns/pid").ok()?;
            let user = std::os::unix::fs::MetadataExt::uid(&fs::metadata("/proc/self").ok()?);
            Some(format!("{} {} {user}", boot.trim(), namespace.display()))
        };
        known().unwrap_or_default()
    }

    /// The name of its pool.
    pub fn pool(&self) -> &str {
        &self.pool
    }

    /// Asks it to end, and does not wait for that.
    pub fn dismiss(self) {
        if self.leader_runs() {
            let _ = killpg(Pid::from_raw(self.group), Signal::SIGTERM);
        }
    }

    pub(crate) fn age(&self) -> Duration {
        let uptime = fs::read_to_string("/proc/uptime").unwrap_or_default();
        let seconds = uptime.split(' ').next().and_then(|text| text.parse().ok());
        let uptime = Duration::try_from_secs_f64(seconds.unwrap_or(0.0)).unwrap_or_default();
        uptime.saturating_sub(TICK.mul_f64(self.began as f64))
    }

    pub(crate) fn leader_runs(&self) -> bool {
        Stat::of(self.group).is_some_and(|stat| stat.began == self.began)
    }

    /// A signal cannot tell: where nothing reaps orphans, they take signals after they have ended.
    pub(crate) fn group_runs(&self) -> bool {
        match Stat::of(self.group) {
            Some(leader) => leader.began == self.began,
            None => processes().any(|(_, stat)| stat.group == self.group),
        }
    }
}
