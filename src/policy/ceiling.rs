use std::time::Duration;

use super::pool::Pool;
use super::{Reason, Time};

/// A learned ceiling stands this long. Capacity is often shared, so what was refused may be free now.
const STANDS_FOR: Duration = Duration::from_secs(30);
/// A ceiling of zero serves nobody, so it is probed sooner.
const ZERO_STANDS_FOR: Duration = Duration::from_secs(5);
/// One of this many workers, well below the known limits, may only bound the pace of growth, as
/// Lambda's 1,000 in 10 s does. It is doubled after that long, for as long as that gets further.
const PACED: (u32, Duration) = (100, Duration::from_secs(10));
/// Once it has run out, the room above it doubles this often until a refusal sets it again.
const DOUBLES_EVERY: Duration = Duration::from_secs(5);

/// The most workers that a pool may grow to: `max`, the provider's stated limit, or one learned from
/// refusals. Only `max` ever asks for a shrink.
#[derive(Debug, Default)]
pub struct Ceiling {
    pub stated: Option<u32>,
    /// The count, when probing above it begins, and by how many workers.
    learned: Option<(u32, Time, u32)>,
    /// The count that was learned before the last probe.
    earlier: u32,
}

impl Ceiling {
    pub fn learn(&mut self, pool: &Pool, count: u32) {
        let (now, max) = (pool.now, pool.settings.max);
        if let Some((before, ..)) = self.learned.filter(|&(_, probe_from, _)| now >= probe_from) {
            self.earlier = before;
        }
        let well_below = count < self.stated.unwrap_or(max).min(max) / 4 * 3;
        self.learned = Some(match count {
            0 => (0, now + ZERO_STANDS_FOR, 1),
            _ if well_below && count >= PACED.0.max(self.earlier + self.earlier / 4) => {
                (count, now + PACED.1, count)
            }
            _ => (count, now + STANDS_FOR, 1),
        });
    }

    /// A ceiling of 10 learned at 0 s is 10 until 30 s, then 11, 12 at 35 s, 14 at 40 s, and so on.
    pub fn at(&self, pool: &Pool) -> u32 {
        let (now, max) = (pool.now, pool.settings.max);
        let learned = self.learned.map_or(u32::MAX, |(count, probe_from, step)| {
            let doublings = now.since(probe_from).as_secs() / DOUBLES_EVERY.as_secs();
            let above = step.saturating_mul(1 << doublings.min(31));
            count.saturating_add(if now < probe_from { 0 } else { above })
        });
        learned.min(max).min(self.stated.unwrap_or(u32::MAX))
    }

    /// When the ceiling next rises.
    pub fn deadline(&self, pool: &Pool) -> Time {
        match self.learned {
            Some((_, probe_from, _)) if pool.now < probe_from => probe_from,
            Some(_) if self.at(pool) < pool.settings.max => pool.now + DOUBLES_EVERY,
            _ => Time::NEVER,
        }
    }

    /// What to say when `wanted` is more than the ceiling allows.
    pub fn refusal(&self, pool: &Pool, wanted: u32) -> Reason {
        match self.at(pool) {
            max if max == pool.settings.max => Reason::AtMax { wanted, max },
            ceiling => Reason::AtCeiling { wanted, ceiling },
        }
    }
}
