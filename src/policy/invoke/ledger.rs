use std::collections::BTreeMap;
use std::ops::Range;

use crate::policy::{LaunchId, Time};

/// Every launch that may be running. Each counts towards `max` for as long as it is here.
#[derive(Debug, Default)]
pub struct Ledger {
    /// Ids rise with time, so the oldest come first.
    launches: BTreeMap<LaunchId, Launch>,
    next_id: LaunchId,
    detached: u32,
}

#[derive(Debug, Clone, Copy)]
pub struct Launch {
    pub at: Time,
    pub standing: Standing,
    /// No task was waiting for it: it only keeps the pool at its floor.
    pub spare: bool,
    /// Its call is known to have left.
    pub sent: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Its call is open, so its end will be reported.
    Attached,
    /// Accepted, and its end will not be reported.
    Detached,
    /// Detached, but it sends heartbeats, so its end will show.
    Beating,
    /// Its call got no clear answer: it may be running, and is not relied on.
    Lost,
    /// Its call is open, but it takes no work.
    WrittenOff,
    /// Written off, and asked to end.
    Stopping,
}

impl Standing {
    pub fn is_capacity(self) -> bool {
        matches!(self, Self::Attached | Self::Detached | Self::Beating)
    }

    /// Its call has yet to answer.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Attached | Self::WrittenOff | Self::Stopping)
    }

    pub fn is_reported(self) -> bool {
        !matches!(self, Self::Detached | Self::Lost)
    }
}

impl Ledger {
    pub fn len(&self) -> u32 {
        self.launches.len() as u32
    }

    pub fn has_detached(&self) -> bool {
        self.detached > 0
    }

    pub fn get(&self, id: LaunchId) -> Option<Launch> {
        self.launches.get(&id).copied()
    }

    /// Oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (LaunchId, Launch)> {
        self.launches.iter().map(|(&id, &launch)| (id, launch))
    }

    pub fn open(&mut self, now: Time, count: u32, spare: bool) -> Range<LaunchId> {
        // Ids are taken from the time, so that none repeats after a restart.
        let first = self.next_id.max(now.since(Time::ORIGIN).as_micros() as u64);
        let ids = first..first + u64::from(count);
        self.next_id = ids.end;
        let launch = Launch {
            at: now,
            standing: Standing::Attached,
            spare,
            sent: false,
        };
        self.launches.extend(ids.clone().map(|id| (id, launch)));
        ids
    }

    pub fn insert(&mut self, id: LaunchId, launch: Launch) {
        self.next_id = self.next_id.max(id.saturating_add(1));
        self.launches.insert(id, launch);
    }

    /// Changes a launch's standing, or with `None` strikes it out. Returns it as it was.
    pub fn set(&mut self, id: LaunchId, standing: Option<Standing>) -> Option<Launch> {
        let before = self.get(id)?;
        match standing {
            Some(standing) => self.launches.insert(id, Launch { standing, ..before }),
            None => self.launches.remove(&id),
        };
        self.detached -= u32::from(before.standing == Standing::Detached);
        self.detached += u32::from(standing == Some(Standing::Detached));
        Some(before)
    }
}
