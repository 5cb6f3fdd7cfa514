//! Notices when more workers do not mean more throughput, as with a queue that limits its own rate.

use std::time::Duration;

use super::demand::Step;
use crate::policy::Time;

/// One more worker is tried this often, in case the limit has gone or never was.
const PROBE_EVERY: Duration = Duration::from_secs(60);
/// Slots must sit idle beside a backlog for this long, so that a passing lull proves nothing.
const IDLE_FOR: Duration = Duration::from_secs(5);
const SHORTEST_WINDOW: Duration = Duration::from_secs(10);
/// Fewer tasks than this give no rate worth comparing.
const FEWEST_TASKS: f64 = 10.0;

/// The pool at one reading.
pub struct Snapshot {
    pub workers: u32,
    pub slots_each: u64,
    pub ready_slots: u64,
    pub in_flight: Option<u64>,
    /// How long it can take for a new worker to show in a reading.
    pub lag: Duration,
    /// The queue itself says so.
    pub rate_limited: bool,
}

#[derive(Debug, Default)]
pub struct Saturation {
    /// Since when slots have been idle, the most tasks in flight since, and whether work went on.
    idle: Option<(Time, u64, bool)>,
    window: Option<Window>,
    baseline: Option<Window>,
    limit: Option<Found>,
    last_moved: Time,
}

#[derive(Debug, Clone, Copy, Default)]
struct Window {
    seconds: f64,
    slot_seconds: f64,
    first_slots: f64,
    taken: f64,
    hidden_arrivals: bool,
}

impl Window {
    fn rate(&self) -> f64 {
        self.taken / self.seconds
    }

    fn slots(&self) -> f64 {
        self.slot_seconds / self.seconds
    }
}

#[derive(Debug, Clone, Copy)]
struct Found {
    useful_workers: u32,
    level: Level,
    next_probe: Time,
}

/// Where throughput stopped. Passing it by a fifth lifts the limit.
#[derive(Debug, Clone, Copy)]
enum Level {
    InFlight(u64),
    Rate(f64),
    /// It stands for as long as the queue reports it.
    Reported,
}

impl Saturation {
    pub fn observe(&mut self, now: Time, step: &Step, pool: &Snapshot) {
        if step.moved || pool.rate_limited {
            self.last_moved = now;
        }
        // A backlog that stands still is stalled, not limited.
        if !step.backlogged || now.since(self.last_moved) > PROBE_EVERY {
            *self = Self {
                last_moved: now,
                ..Self::default()
            };
            return;
        }
        self.limit
            .take_if(|limit| matches!(limit.level, Level::Reported) && !pool.rate_limited);
        if pool.rate_limited {
            self.limit.get_or_insert(Found {
                useful_workers: 1,
                level: Level::Reported,
                next_probe: now + PROBE_EVERY,
            });
        }
        self.watch_idle_slots(now, step, pool);
        self.compare_throughput(now, step, pool);
    }

    /// The first sign: tasks wait and work goes on, yet a quarter of the slots have nothing to do.
    fn watch_idle_slots(&mut self, now: Time, step: &Step, pool: &Snapshot) {
        let Some(in_flight) = pool.in_flight else {
            return;
        };
        if let Some(Found {
            level: Level::InFlight(level),
            ..
        }) = self.limit
            && in_flight > level + level / 5
        {
            self.limit = None;
            self.idle = None;
        }
        if pool.ready_slots.saturating_sub(in_flight) < pool.slots_each.max(pool.ready_slots / 4) {
            self.idle = None;
            return;
        }
        let (since, peak, working) = self.idle.get_or_insert((now, 0, false));
        *peak = in_flight.max(*peak);
        *working |= now > *since && (step.progressed || (step.moved && in_flight > 0));
        if self.limit.is_none() && *working && now.since(*since) >= IDLE_FOR + pool.lag {
            let busy_workers = u32::try_from(peak.div_ceil(pool.slots_each)).unwrap_or(u32::MAX);
            self.limit = Some(Found {
                useful_workers: busy_workers.saturating_add(1),
                level: Level::InFlight(*peak),
                next_probe: now + PROBE_EVERY,
            });
        }
    }

    /// The second sign: the pool has grown, and tasks leave the backlog no faster than before.
    fn compare_throughput(&mut self, now: Time, step: &Step, pool: &Snapshot) {
        let (seconds, slots) = (step.span.as_secs_f64(), pool.ready_slots as f64);
        let window = self.window.get_or_insert(Window {
            first_slots: slots,
            ..Window::default()
        });
        window.seconds += seconds;
        window.slot_seconds += slots * seconds;
        window.taken += step.taken;
        window.hidden_arrivals |= step.unheard > 0;
        if window.seconds < SHORTEST_WINDOW.max(pool.lag).as_secs_f64()
            || window.taken < FEWEST_TASKS
        {
            return;
        }
        let window = *window;
        // However long tasks are, a new slot takes one. Arrivals that are not heard can hide that.
        let unfilled = !window.hidden_arrivals && slots - window.first_slots > 1.5 * window.taken;
        // After three turns of every slot, the rate is that of the work and not of filling new slots.
        if !unfilled && window.taken < 3.0 * slots {
            return self.lift_if_faster(&window);
        }
        self.window = None;
        self.lift_if_faster(&window);

        let baseline = *self.baseline.get_or_insert(window);
        let growth = window.slots() / baseline.slots() - 1.0;
        let gain = window.rate() / baseline.rate() - 1.0;
        if growth >= 0.5 {
            self.baseline = Some(window);
        }
        if self.limit.is_none()
            && (unfilled || (growth >= 0.5 && gain.abs() < 0.15 * growth.min(1.0)))
        {
            self.limit = Some(Found {
                useful_workers: pool.workers,
                level: Level::Rate(window.rate()),
                next_probe: now + PROBE_EVERY,
            });
        }
    }

    fn lift_if_faster(&mut self, window: &Window) {
        self.limit.take_if(
            |limit| matches!(limit.level, Level::Rate(level) if window.rate() > level * 1.2),
        );
    }

    pub fn is_limited(&self) -> bool {
        self.limit.is_some()
    }

    /// The most that a pool of `workers` may grow to. It never asks for a shrink.
    pub fn cap(&self, now: Time, workers: u32) -> u32 {
        self.limit.map_or(u32::MAX, |limit| {
            limit
                .useful_workers
                .max(workers + u32::from(now >= limit.next_probe))
        })
    }

    pub fn note_growth(&mut self, now: Time) {
        if let Some(limit) = &mut self.limit {
            limit.next_probe = now + PROBE_EVERY;
        }
    }
}
