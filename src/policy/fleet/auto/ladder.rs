//! Which sizes of the fleet have been paying for themselves.
//!
//! The pool's arrivals are replayed against a ladder of fixed sizes. Tasks that overflow one rung and
//! not the next are what the workers between them save from being late. Each rung remembers how long
//! it has sat idle before being needed again, and what it saved then. From that follows how long it
//! is worth keeping: until the likely savings no longer cover the idle time.

use std::sync::LazyLock;
use std::time::Duration;

use crate::policy::Time;
use crate::policy::saved::{SavedLadder, SavedNeed, SavedRung};

/// Idle spells are sorted into bins, each √2 times as long as the last: 10 s to nearly 3 hours.
const BINS: usize = 21;
/// Each spell makes the earlier ones count this much less, so about the last seven decide.
const KEPT: f32 = 0.85;
/// Before a rung has a history, it is imagined to have had this many spells, of lengths so spread
/// that the longer one has lasted, the longer it is likely to go on: half outlast 4 minutes.
const IMAGINED_SPELLS: f64 = 3.0;
const IMAGINED_SCALE_SECONDS: f64 = 80.0;

struct Bin {
    from: f64,
    to: f64,
    imagined_needs: f64,
    imagined_idle: f64,
}

static BIN: LazyLock<[Bin; BINS]> = LazyLock::new(|| {
    let end = |bin: f64| 10.0 * 2_f64.powf(bin / 2.0);
    let outlasting =
        |seconds: f64| IMAGINED_SPELLS / (1.0 + seconds / IMAGINED_SCALE_SECONDS).sqrt();
    std::array::from_fn(|bin| {
        let (from, to) = (end(bin as f64 - 1.0), end(bin as f64));
        let imagined_idle = (to - from) * outlasting(from.midpoint(to));
        Bin {
            from,
            to,
            imagined_needs: outlasting(from) - outlasting(to),
            imagined_idle,
        }
    })
});

/// The pool over one step of the replay. Times are in seconds.
pub struct Replay {
    pub seconds: f64,
    pub arrivals: f64,
    pub task_time: f64,
    pub slots: f64,
    pub late_after: f64,
    /// How long it takes to notice a shortage and make up for it.
    pub reaction: Duration,
    /// What a task that overflows weighs, in worker-seconds.
    pub price: f64,
    /// A forecast has seen to these arrivals, so they are no reason to sit out the next idle spell.
    pub foreseen: bool,
    pub max: u32,
}

/// Rungs are one worker apart at first and 8 % later, so even 100,000 workers take under 150.
#[derive(Debug, Clone, Default)]
pub struct Ladder(Vec<Rung>);

#[derive(Debug, Clone, Copy, Default)]
struct Rung {
    workers: u32,
    /// Waiting and in flight, had the fleet always been this size.
    tasks: f64,
    last_needed: Option<Time>,
    /// Of the need that is under way, or was last: its end, the bin of the spell before it, and its savings.
    need_ends: Time,
    need_bin: usize,
    need_saved: f64,
    /// Late tasks saved by one worker, by the length of the idle spell before them.
    saved: [f32; BINS],
    /// Seconds spent idle within each bin.
    idle: [f32; BINS],
    /// What a need usually saves.
    usual: f64,
    keep_until: Time,
}

impl Ladder {
    pub fn save(&self) -> SavedLadder {
        let rung = |rung: &Rung| SavedRung {
            workers: rung.workers,
            tasks: rung.tasks,
            last_needed: rung.last_needed,
            need: SavedNeed {
                ends: rung.need_ends,
                bin: rung.need_bin,
                saved: rung.need_saved,
            },
            saved: rung.saved,
            idle: rung.idle,
            usual: rung.usual,
            keep_until: rung.keep_until,
        };
        let rungs = self.0.iter().map(rung).collect();
        SavedLadder { rungs }
    }

    /// Rungs that do not rise are left out.
    pub fn restore(saved: SavedLadder) -> Self {
        let rung = |rung: SavedRung| Rung {
            workers: rung.workers,
            tasks: rung.tasks,
            last_needed: rung.last_needed,
            need_ends: rung.need.ends,
            need_bin: rung.need.bin.min(BINS - 1),
            need_saved: rung.need.saved,
            saved: rung.saved,
            idle: rung.idle,
            usual: rung.usual,
            keep_until: rung.keep_until,
        };
        let mut rungs: Vec<_> = saved.rungs.into_iter().map(rung).collect();
        rungs.dedup_by(|rung, below| rung.workers <= below.workers);
        Self(rungs)
    }

    /// Returns the fewest workers that would have had no late task in this step.
    pub fn replay(&mut self, now: Time, step: &Replay) -> u32 {
        let turns = step.seconds / step.task_time;
        let staying = (-turns).exp();
        let (mut below, mut overflow_below, mut tasks_below) = (0, step.arrivals, 0.0);
        let mut needed = 0;
        for index in 0.. {
            if index == self.0.len() {
                if overflow_below <= 0.0 || below >= step.max {
                    break;
                }
                let workers = (below + (below / 12).max(1)).min(step.max);
                self.0.push(Rung::default());
                (self.0[index].workers, self.0[index].tasks) = (workers, tasks_below);
            }
            let rung = &mut self.0[index];
            let slots = f64::from(rung.workers) * step.slots;
            let unhindered = rung.tasks * staying + step.arrivals * (1.0 - staying) / turns;
            let flat_out = rung.tasks + step.arrivals - slots * turns;
            let room = slots * (1.0 + step.late_after / step.task_time);
            let tasks = unhindered.max(flat_out);
            let overflow = (tasks - room).clamp(0.0, overflow_below);
            tasks_below = std::mem::replace(&mut rung.tasks, tasks.min(room));

            if overflow_below > 0.0 {
                let added = f64::from(rung.workers - below);
                rung.note_need(now, (overflow_below - overflow) / added, step);
                needed = rung.workers;
            }
            (below, overflow_below) = (rung.workers, overflow);
        }
        needed
    }

    /// The largest size that is still worth keeping, and until when.
    pub fn keep(&self, now: Time) -> Option<(u32, Time)> {
        let rung = self.0.iter().rfind(|rung| rung.keep_until > now)?;
        Some((rung.workers, rung.keep_until))
    }
}

impl Rung {
    /// Only the start of a need counts: after that, a pool without this rung would have caught up.
    fn note_need(&mut self, now: Time, saved: f64, step: &Replay) {
        if now >= self.need_ends {
            let spell = now.since(self.last_needed.unwrap_or(now)).as_secs_f64();
            let bin = BIN.partition_point(|bin| spell > bin.to).min(BINS - 1);
            if bin > 0 {
                self.saved = self.saved.map(|old| old * KEPT);
                self.idle = self.idle.map(|old| old * KEPT);
            }
            for (idle, bin) in self.idle.iter_mut().zip(&*BIN).take(bin + 1) {
                *idle += (spell.min(bin.to) - bin.from).max(0.0) as f32;
            }
            self.usual += (self.need_saved - self.usual) / 4.0;
            (self.need_ends, self.need_bin, self.need_saved) = (now + step.reaction, bin, 0.0);
        }
        if !step.foreseen {
            self.need_saved += saved;
            self.saved[self.need_bin] += saved as f32;
        }
        self.last_needed = Some(now);
        self.keep_until = now + self.worth_keeping(step.price);
    }

    /// The idle time at which stopping would have paid best. The first bin is no pause at all.
    fn worth_keeping(&self, price: f64) -> Duration {
        let usual = self.usual.max(self.need_saved);
        let mut saved = [0.0; BINS + 1];
        saved[1..BINS].copy_from_slice(&self.saved.map(f64::from)[1..]);
        let (mut gain, mut best) = (0.0, (0.0, 0.0));
        for (index, bin) in BIN.iter().enumerate().skip(1) {
            // The next spell will not be just as long as the last, so neighbours share their savings.
            let saved = (saved[index - 1] + 2.0 * saved[index] + saved[index + 1]) / 4.0;
            gain += price * (saved + usual * bin.imagined_needs)
                - f64::from(self.idle[index])
                - bin.imagined_idle;
            if gain > best.0 {
                best = (gain, bin.to);
            }
        }
        Duration::from_secs_f64(best.1)
    }
}
