use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::policy::Time;

/// One worker that is known by name. It is stored as it is, so its fields are part of the format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    /// The provider's name for it, if the provider has listed it.
    pub handle: Option<String>,
    /// It does not know its own name, so a heartbeat under any new name may speak for it.
    pub anonymous: bool,
    /// When it was started, if that was seen.
    pub started: Option<Time>,
    pub known_since: Time,
    pub address: Option<String>,
    /// The address came from the provider, not from a heartbeat.
    pub address_trusted: bool,
    pub ready: bool,
    pub was_ready: bool,
    pub platform_ready: Option<bool>,
    pub said_ready: bool,
    pub heard: Option<Time>,
    /// The last heartbeat whose `uptime`, if it gave one, had moved.
    pub moved: Time,
    pub busy: Option<u32>,
    pub leaving: Option<Leaving>,
    #[serde(skip)]
    pub metrics: BTreeMap<String, f64>,
    #[serde(skip)]
    pub leases: u32,
    #[serde(skip)]
    pub check: Check,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Check {
    pub passed: bool,
    /// In a row, since it last passed.
    pub failures: u32,
    /// `Time::NEVER` while one is under way.
    pub next: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Leaving {
    /// It gets no new work, and is stopped once it has none.
    Draining {
        since: Time,
        /// A heartbeat has been answered with `drain`.
        told: bool,
        /// It has reported since, so it has taken nothing that its `busy` does not show.
        heeded: bool,
        /// It may not be taken back.
        spent: bool,
    },
    /// It is to be stopped now.
    Doomed,
}

impl Member {
    /// Tasks or leases in hand, as far as is known.
    pub fn load(&self) -> u32 {
        self.busy.unwrap_or(0).max(self.leases)
    }

    pub fn is_active(&self) -> bool {
        self.leaving.is_none()
    }

    pub fn is_doomed(&self) -> bool {
        self.leaving == Some(Leaving::Doomed)
    }

    pub fn drain(&mut self, now: Time, spent: bool) {
        match &mut self.leaving {
            None => {
                self.leaving = Some(Leaving::Draining {
                    since: now,
                    told: false,
                    heeded: false,
                    spent,
                })
            }
            Some(Leaving::Draining {
                spent: was_spent, ..
            }) => *was_spent |= spent,
            Some(Leaving::Doomed) => {}
        }
    }
}
