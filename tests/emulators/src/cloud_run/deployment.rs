//! A test's handle on one resource.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::Fault;
use super::resource::Resource;

/// One worker pool or service.
#[derive(Clone)]
pub struct Deployment(pub(super) Arc<Mutex<Resource>>);

/// An update that reached the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Write {
    /// When it came.
    pub at: Instant,
    /// The count it asked for, if it held one.
    pub count: Option<u32>,
    /// Whether the count was stored.
    pub accepted: bool,
}

impl Deployment {
    /// The count that was last stored.
    pub fn count(&self) -> u32 {
        self.now().count
    }

    /// The count of the last operation that succeeded.
    pub fn running(&self) -> u32 {
        self.now().running
    }

    /// Every update so far, refused ones too, oldest first.
    pub fn writes(&self) -> Vec<Write> {
        self.now().writes.clone()
    }

    /// How many reads there have been.
    pub fn reads(&self) -> usize {
        self.now().reads
    }

    /// Changes the count from outside, at once. It replaces any operation under way.
    pub fn set_count(&self, count: u32) {
        self.now().change_from_outside(count);
    }

    /// Changes the count from outside just after the next read, whose etag is then stale.
    pub fn set_count_after_next_read(&self, count: u32) {
        self.now().count_after_read = Some(count);
    }

    /// Switches to automatic scaling.
    pub fn set_automatic(&self) {
        self.set_count(0);
        self.edit(|it| it["scaling"] = json!({"scalingMode": 1, "maxInstanceCount": 100}));
    }

    /// Changes the resource's JSON from outside. What is put here wins over the count and status
    /// that the emulator works out. Leave out default values, as Cloud Run does.
    pub fn edit(&self, change: impl FnOnce(&mut Value)) {
        let mut resource = self.now();
        change(&mut resource.settings);
        resource.version += 1;
    }

    /// Sets how long later operations take.
    pub fn set_operation_time(&self, time: Duration) {
        self.now().operation_time = time;
    }

    /// Keeps operations from finishing until [`release`](Self::release).
    pub fn hold(&self) {
        self.now().held = true;
    }

    /// Lets operations finish again.
    pub fn release(&self) {
        self.now().held = false;
    }

    /// Spoils one read. Faults queue up.
    pub fn fail_next_read(&self, fault: Fault) {
        self.now().read_faults.push_back(fault);
    }

    /// Spoils one well-formed update. Faults queue up.
    pub fn fail_next_write(&self, fault: Fault) {
        self.now().write_faults.push_back(fault);
    }

    /// Makes the operation of one accepted update fail with `message`, such as
    /// [`Fault::QUOTA_MESSAGE`]. Its count is stored, but `running` stays as it was.
    pub fn fail_next_rollout(&self, message: &str) {
        self.now().rollout_faults.push_back(message.to_owned());
    }

    /// The resource, brought up to date with the clock.
    pub(super) fn now(&self) -> MutexGuard<'_, Resource> {
        let mut resource = self.0.lock().unwrap();
        resource.finish_operation_if_due();
        resource
    }
}
