//! Stops a worker's processes the way that workers expect.
//!
//! A worker such as Celery finishes its tasks if its main process is signalled, and loses them if
//! the children that run them are. RQ cuts its job at a second signal. So a [`Tree`] signals only
//! the top of the tree, and only once. A shell passes no signal on, so the programs that it runs
//! count as the top too. So does any process whose parent has ended. One that reads another's output,
//! such as `tee`, is spared until that one has ended, or a task that prints would fail.

mod moment;
mod stat;

use std::iter::successors;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use self::moment::Moment;
pub use self::stat::Stat;

/// A program that a shell starts after the signal is taken for clean-up, and left alone this long.
const CLEAN_UP: Duration = Duration::from_secs(10);
/// Reading all of `/proc` is slow, so a shell's new programs are looked for only this often.
const SCAN_EVERY: Duration = Duration::from_secs(1);
/// A scan as recent as this is not repeated.
const JUST_NOW: Duration = Duration::from_millis(2);

/// The processes of one worker. A daemon, which has a session of its own, is not among them.
#[derive(Debug)]
pub struct Tree {
    root: i32,
    root_began: Option<u64>,
    /// `None` once the moment for the signal has come.
    moment: Option<Moment>,
    scope: Scope,
    members: Vec<Member>,
    scanned: Option<Instant>,
    /// Set where there is no `/proc`.
    blind: Option<Blind>,
}

/// How the processes whose parents have ended are found.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Scope {
    /// They are in the root's process group.
    Group,
    /// They are children of this process.
    Children,
}

#[derive(Debug, Clone, Copy)]
struct Member {
    stat: Stat,
    is_shell: bool,
    /// Another member writes to its standard input.
    is_fed: bool,
    found: Instant,
    signalled: bool,
}

/// With no `/proc`, only the root and its group can be signalled.
#[derive(Debug)]
struct Blind {
    root_is_shell: bool,
    root_signalled: bool,
    group_signalled: bool,
}

impl Tree {
    /// The tree of `leader`, which runs `program` and leads a process group of its own.
    pub fn of_group(leader: i32, program: &Path) -> Self {
        Self::new(leader, program, Scope::Group)
    }

    /// The tree of `child`, which runs `program` and is the only child that this process has started.
    pub fn of_only_child(child: i32, program: &Path) -> Self {
        Self::new(child, program, Scope::Children)
    }

    fn new(root: i32, program: &Path, scope: Scope) -> Self {
        Self {
            root,
            root_began: Stat::of(root).map(|stat| stat.began),
            moment: Some(Moment::new()),
            scope,
            members: Vec::new(),
            scanned: None,
            blind: (!stat::is_available()).then(|| Blind {
                root_is_shell: stat::is_shell(program),
                root_signalled: false,
                group_signalled: false,
            }),
        }
    }

    /// Whether the worker had better not be sent `signal` just now. Ask every 25 ms or so, and call
    /// [`stop`](Self::stop) at once when the answer is no, which takes 1.5 s at most.
    pub fn is_bad_moment_for(&mut self, signal: Signal) -> bool {
        let Some(mut moment) = self.moment.take() else {
            return false;
        };
        // A program with no handler can lose nothing by the timing: it simply ends.
        let mut is_bad = |tree: &Self| {
            let programs = tree.own_programs().filter_map(|program| program.again());
            moment.is_bad(&Vec::from_iter(programs.filter(|it| it.catches(signal))))
        };
        // A scan takes long enough for a good moment to pass, so it comes before the last look.
        let is_bad = is_bad(self) || {
            self.scan();
            is_bad(self)
        };
        self.moment = is_bad.then_some(moment);
        is_bad
    }

    /// Sends `signal` to each process at the top that has not had it, and returns whether any
    /// process is left. Call it until none is.
    pub fn stop(&mut self, signal: Signal) -> bool {
        match self.blind {
            Some(_) => self.stop_blindly(signal),
            None if self.is_unchanged() => true,
            None if self.is_gone() => false,
            None => {
                for process in self.mark_top() {
                    send(process.pid, signal);
                }
                // A halted process would never act on the signal.
                for member in self.members.iter().filter(|member| member.stat.halted) {
                    send(member.stat.pid, Signal::SIGCONT);
                }
                !self.members.is_empty()
            }
        }
    }

    /// Carries on with a stop that another process began: the top has had its signal.
    pub fn resume_stop(&mut self) {
        self.mark_top();
    }

    /// Whether all that was sent `signal` ignores it, so that no wait would end the worker.
    pub fn ignores(&self, signal: Signal) -> bool {
        let signalled = self.members.iter().filter(|member| member.signalled);
        let mut running = signalled.filter_map(|member| member.stat.again());
        self.blind.is_none() && running.all(|process| process.ignores(signal))
    }

    /// Sends a signal that is meant for the worker itself, such as SIGHUP. Shells are spared it.
    pub fn forward(&mut self, signal: Signal) {
        self.scan();
        let mut sent = false;
        for program in self.own_programs() {
            sent |= send(program.pid, signal);
        }
        if !sent {
            send(self.root, signal);
        }
    }

    /// Sends SIGKILL to every process, and returns whether there was any to take it.
    pub fn kill(&mut self) -> bool {
        if self.blind.is_some() {
            return match self.scope {
                Scope::Group => killpg(Pid::from_raw(self.root), Signal::SIGKILL).is_ok(),
                Scope::Children => send(self.root, Signal::SIGKILL),
            };
        }
        self.scan();
        let members = self.members.iter();
        let killed = members.filter(|member| send(member.stat.pid, Signal::SIGKILL));
        killed.count() > 0
    }

    /// The programs that have nothing but shells above them.
    fn own_programs(&self) -> impl Iterator<Item = Stat> {
        let is_own = |member: &&Member| {
            let ancestors = successors(self.parent_of(member), |it| self.parent_of(it));
            // The bound guards against a loop, which ids reused during the scan could make.
            !member.is_shell
                && !member.is_fed
                && ancestors.take(self.members.len()).all(|it| it.is_shell)
        };
        self.members.iter().filter(is_own).map(|member| member.stat)
    }

    /// Whether a scan would find no process at all.
    fn is_gone(&self) -> bool {
        self.scope == Scope::Group
            && killpg(Pid::from_raw(self.root), None) == Err(Errno::ESRCH)
            && self.members.iter().all(|it| it.stat.again().is_none())
    }

    /// Whether a scan would find nothing new to signal.
    fn is_unchanged(&self) -> bool {
        let is_fresh = self.scanned.is_some_and(|at| at.elapsed() < SCAN_EVERY);
        let signalled = || self.members.iter().filter(|member| member.signalled);
        signalled().next().is_some()
            && signalled().all(|member| {
                (is_fresh || !member.is_shell) && member.stat.again().is_some_and(|it| !it.halted)
            })
    }

    /// Scans, and returns the processes that are due their signal, each shell before its programs.
    fn mark_top(&mut self) -> Vec<Stat> {
        if self.scanned.is_none_or(|at| at.elapsed() >= JUST_NOW) {
            self.scan();
        }
        self.moment = None;
        let mut due: Vec<Stat> = Vec::new();
        while let Some(index) = self.members.iter().position(|member| {
            !member.signalled
                && !member.is_fed
                && self.parent_of(member).is_none_or(|parent| {
                    let is_with_parent = due.iter().any(|it| it.is(&parent.stat));
                    parent.is_shell
                        && parent.signalled
                        && (is_with_parent || member.found.elapsed() >= CLEAN_UP)
                })
        }) {
            self.members[index].signalled = true;
            due.push(self.members[index].stat);
        }
        due
    }

    fn parent_of(&self, child: &Member) -> Option<Member> {
        let mut members = self.members.iter().copied();
        members.find(|member| member.stat.pid == child.stat.parent)
    }

    /// Brings `members` up to date.
    fn scan(&mut self) {
        let own_id = std::process::id().cast_signed();
        let all = Stat::of_sessions(|id, group| {
            [own_id, self.root].contains(&id)
                || group == Some(self.root)
                || self.members.iter().any(|member| member.stat.pid == id)
        });
        let own = Stat::of(own_id);
        // Once the root has ended and its group is empty, its id may go to a stranger.
        let root = all.iter().find(|it| it.pid == self.root);
        let id_is_ours = root.is_none_or(|root| Some(root.began) == self.root_began);
        let belongs = |it: &Stat| {
            let in_scope = match self.scope {
                Scope::Group => id_is_ours && it.group == self.root,
                Scope::Children => own.is_some_and(|own| {
                    it.parent == own.pid && (it.session == own.session || it.pid == self.root)
                }),
            };
            in_scope || self.members.iter().any(|member| member.stat.is(it))
        };
        let (mut found, mut others): (Vec<Stat>, Vec<Stat>) =
            all.iter().partition(|&process| belongs(process));
        // These add the children that have a group of their own, as those that run RQ's jobs do.
        let mut next = 0;
        while let Some(&parent) = found.get(next) {
            let is_child = |it: &mut Stat| it.parent == parent.pid && it.session == parent.session;
            found.extend(others.extract_if(.., is_child));
            next += 1;
        }
        let now = Instant::now();
        let outputs = |it: &Stat| [1, 2].map(|output| Some((it.pid, it.pipe(output)?)));
        let outputs: Vec<_> = found.iter().flat_map(outputs).flatten().collect();
        let members = found.into_iter().map(|stat| {
            let is_written =
                |input| (outputs.iter()).any(|(pid, pipe)| *pid != stat.pid && *pipe == input);
            let before = self.members.iter().find(|member| member.stat.is(&stat));
            let was_shell = before.is_some_and(|before| before.is_shell);
            let is_shell = stat.is_shell().unwrap_or(was_shell);
            // A shell that has become a program with `exec` took the signal for itself.
            let is_new_program = was_shell && !is_shell;
            Member {
                stat,
                is_shell,
                is_fed: stat.pipe(0).is_some_and(is_written),
                found: before.map_or(now, |before| before.found),
                signalled: before.is_some_and(|before| before.signalled) && !is_new_program,
            }
        });
        self.members = members.collect();
        self.scanned = Some(now);
    }

    fn stop_blindly(&mut self, signal: Signal) -> bool {
        let (root, Some(blind)) = (Pid::from_raw(self.root), &mut self.blind) else {
            return false;
        };
        let root_runs = kill(root, None).is_ok();
        let (signalled, target) = match self.scope {
            Scope::Group if blind.root_is_shell || !root_runs => {
                (&mut blind.group_signalled, Pid::from_raw(-self.root))
            }
            _ => (&mut blind.root_signalled, root),
        };
        let is_first = !std::mem::replace(signalled, true);
        kill(target, is_first.then_some(signal)).is_ok()
    }
}

fn send(pid: i32, signal: Signal) -> bool {
    kill(Pid::from_raw(pid), signal).is_ok()
}
