//! Saves one pool, and holds back what may not happen until it has been saved.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::PoolHandle;
use crate::policy::{Action, Events, LeaseChange, Override, Saved, SavedLease, Time};
use crate::store::{Claim, Database, LeaseRows, Save, StoreError, Stored, Totals};

/// For what can be done again after a crash, such as taking in stored events.
pub const SHORTLY: Duration = Duration::from_secs(1);
/// A save that is not urgent gives way to a crowd of writes for up to this long. Otherwise thousands
/// of pools that start together would all have a snapshot in memory, and in the way of any launch.
const GIVES_WAY_FOR: Duration = Duration::from_secs(5);
/// Meanwhile it looks again within this.
const LOOKS_WITHIN: Duration = Duration::from_millis(250);

/// All that is stored of a pool but its history and leases. Like [`Saved`], it may only gain fields.
#[derive(Default, Serialize)]
pub struct Snapshot {
    pub platform: String,
    pub policy: Saved,
    /// The reason, count, limit and health of the last recorded decision, so that a restart does not record it again.
    pub recorded: serde_json::Value,
    #[serde(rename = "fake_workers", skip_serializing_if = "Vec::is_empty")]
    pub workers_in_memory: Vec<String>,
    /// `policy` has leases that may not be in the rows for leases: it is of format 1, or was just taken
    /// from a running pool.
    #[serde(skip)]
    pub has_own_leases: bool,
}

impl Snapshot {
    /// `None` for a pool that has never been saved. A section of the policy's that cannot be understood
    /// is left out with a warning, and the rest is kept.
    pub fn read(pool: &str, stored: &Stored) -> Result<Option<Self>, StoreError> {
        #[derive(Deserialize)]
        struct Written {
            platform: String,
            policy: serde_json::Map<String, Value>,
            #[serde(default)]
            recorded: Value,
            #[serde(default)]
            #[serde(rename = "fake_workers")]
            workers_in_memory: Vec<String>,
        }
        let Some(text) = &stored.snapshot else {
            return Ok(None);
        };
        let written: Written = serde_json::from_str(text).map_err(|error| {
            let error = crate::text::excerpt(&error.to_string());
            StoreError::Damaged(format!("`muster_pools.snapshot` cannot be read ({error})").into())
                .of_pool(pool)
        })?;
        let (mut policy, damaged) = Saved::read(written.policy.into());
        for section in damaged {
            tracing::warn!(%pool, "one section of the stored state is damaged, and begins afresh: {}", crate::text::excerpt(&section));
        }
        let has_own_leases = !policy.leases.is_empty();
        let lease = |(key, worker): &(String, String)| SavedLease {
            key: key.clone(),
            worker: Some(worker.clone()),
        };
        policy.leases.extend(stored.leases.iter().map(lease));
        Ok(Some(Self {
            platform: written.platform,
            policy,
            recorded: written.recorded,
            workers_in_memory: written.workers_in_memory,
            has_own_leases,
        }))
    }
}

/// An action, and the decision that asked for it.
pub type Held = Vec<(Action, Option<u64>)>;

pub struct Saver {
    pub database: Arc<Database>,
    pub claim: Option<Arc<Claim>>,
    token: u64,
    taken: Totals,
    /// What `taken` was at the last save that succeeded.
    saved_taken: Totals,
    /// How many writes had failed when the stored events were last read.
    failures_seen: u64,
    /// The override as of the last save that succeeded.
    pub overridden: Option<Override>,
    /// The leases that have changed since the last save began.
    leases: BTreeMap<String, Option<String>>,
    /// What is stored of the leases is in doubt, so the next save writes them all.
    rewrite_leases: bool,
    /// Waits for the next save.
    held: Held,
    due: Time,
    under_way: Option<Box<UnderWay>>,
}

struct UnderWay {
    save: Arc<Save>,
    written: BoxFuture<'static, Result<(), StoreError>>,
    overridden: Option<Override>,
    held: Held,
}

impl Saver {
    pub fn new(database: Arc<Database>, claim: Option<Arc<Claim>>, stored: &Stored) -> Self {
        Self {
            failures_seen: database.trouble.count(),
            database,
            claim,
            token: stored.token,
            taken: stored.taken,
            saved_taken: stored.taken,
            overridden: None,
            leases: BTreeMap::new(),
            rewrite_leases: false,
            held: Vec::new(),
            due: Time::NEVER,
            under_way: None,
        }
    }

    /// The pool starts again from `snapshot`. It keeps that one's workers and leases if `same_platform`.
    pub fn note_restore(&mut self, snapshot: &Snapshot, same_platform: bool) {
        self.rewrite_leases |= snapshot.has_own_leases || !same_platform;
    }

    pub fn may_act(&self) -> bool {
        self.claim.as_ref().is_none_or(|claim| claim.holds())
    }

    /// The stored events that the pool has not taken in yet.
    pub fn take_events(&mut self, received: Totals) -> Events {
        self.taken.advance(received)
    }

    /// Whether a shared database has been away and is back, perhaps by a failover.
    pub fn may_be_ahead(&self) -> bool {
        let trouble = &self.database.trouble;
        self.claim.is_some() && trouble.count() != self.failures_seen && trouble.latest().is_none()
    }

    /// Reads the totals of stored events afresh. Say the pool has taken in 10 events, and a failover has
    /// lost 4 of them. The pool must count on from 6, or it would ignore the next 4.
    pub async fn resync(&mut self, handle: &PoolHandle) -> Result<(), StoreError> {
        let failures = self.database.trouble.count();
        handle.forget_received();
        for (_, stored) in self.database.load(&[&handle.name]).await? {
            let stored = stored?;
            if stored.taken.is_behind(self.saved_taken) || stored.received.is_behind(self.taken) {
                (self.taken, self.saved_taken) = (stored.taken, stored.taken);
            }
            handle.receive(stored.received);
        }
        self.failures_seen = failures;
        Ok(())
    }

    pub fn save_by(&mut self, at: Time) {
        self.due = self.due.min(at);
    }

    pub fn note_leases(&mut self, changes: Vec<LeaseChange>, now: Time) {
        if !changes.is_empty() {
            self.leases.extend(changes);
            self.save_by(now + SHORTLY);
        }
    }

    /// Whether the seat of this lease may have yet to be stored.
    pub fn has_unsaved(&self, key: &str) -> bool {
        let being_saved = |rows: &LeaseRows| rows.replace || rows.changes.contains_key(key);
        let under_way = self.under_way.as_ref();
        self.leases.contains_key(key) || under_way.is_some_and(|it| being_saved(&it.save.leases))
    }

    pub fn hold(&mut self, action: Action, decision: Option<u64>) {
        self.held.push((action, decision));
        self.due = Time::ORIGIN;
    }

    /// Whether to begin a save. One follows another, so a busy pool saves no faster than it can.
    pub fn is_due(&self, now: Time) -> bool {
        let gives_way = || now < self.due + GIVES_WAY_FOR && self.database.is_crowded();
        self.under_way.is_none() && now >= self.due && !gives_way()
    }

    /// When to ask that again.
    pub fn deadline(&self, now: Time) -> Time {
        match self.under_way {
            Some(_) => Time::NEVER,
            None if self.due > now => self.due,
            None => now + LOOKS_WITHIN.mul_f32(fastrand::f32()),
        }
    }

    pub fn is_saved(&self) -> bool {
        self.due == Time::NEVER && self.under_way.is_none()
    }

    pub fn begin(
        &mut self,
        handle: &PoolHandle,
        snapshot: &Snapshot,
        all_leases: impl FnOnce() -> Vec<SavedLease>,
    ) {
        let (mut changes, replace) = (
            std::mem::take(&mut self.leases),
            std::mem::take(&mut self.rewrite_leases),
        );
        if replace {
            let row = |lease: SavedLease| (lease.key, Some(lease.worker.unwrap_or_default()));
            changes = all_leases().into_iter().map(row).collect();
        }
        let save = Arc::new(Save {
            pool: handle.name.clone(),
            token: self.token,
            snapshot: serde_json::to_string(snapshot).unwrap_or_default(),
            leases: LeaseRows { replace, changes },
            taken: self.taken,
            journal: handle.history.journal(),
        });
        let (database, copy) = (self.database.clone(), save.clone());
        self.due = Time::NEVER;
        self.under_way = Some(Box::new(UnderWay {
            save,
            written: async move { database.save(copy).await }.boxed(),
            overridden: snapshot.policy.overridden(),
            held: std::mem::take(&mut self.held),
        }));
    }

    /// Waits for the save that is under way, and gives what it held back. Dropping this loses nothing.
    pub async fn finished(&mut self, handle: &PoolHandle) -> (Result<(), StoreError>, Held) {
        let result = match &mut self.under_way {
            Some(under_way) => (&mut under_way.written).await,
            None => std::future::pending().await,
        };
        let Some(under_way) = self.under_way.take() else {
            return (result, Vec::new());
        };
        let save = &under_way.save;
        if result.is_ok() {
            handle.history.forget(&save.journal);
            (self.overridden, self.saved_taken) = (under_way.overridden, save.taken);
        } else {
            self.keep_unsaved(&save.leases);
        }
        (result, under_way.held)
    }

    /// Later changes stand over those of a save that did not go through.
    fn keep_unsaved(&mut self, rows: &LeaseRows) {
        self.rewrite_leases |= rows.replace;
        for (key, worker) in &rows.changes {
            self.leases.entry(key.clone()).or_insert(worker.clone());
        }
    }

    /// Stops waiting for a save, and gives all that is held back.
    pub fn give_up(&mut self) -> Held {
        let mut held = Vec::new();
        if let Some(under_way) = self.under_way.take() {
            self.keep_unsaved(&under_way.save.leases);
            (held, self.due) = (under_way.held, Time::ORIGIN);
        }
        held.append(&mut self.held);
        held
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Location;

    /// Fields may have been added since, and a number may lose its last digit.
    fn holds(new: &Value, old: &Value) -> bool {
        match (new, old) {
            (_, Value::Object(old)) => old.iter().all(|(key, old)| holds(&new[key], old)),
            (Value::Array(new), Value::Array(old)) => {
                new.len() == old.len() && new.iter().zip(old).all(|(new, old)| holds(new, old))
            }
            _ if old.is_f64() => (new.as_f64().unwrap() - old.as_f64().unwrap()).abs() < 1e-9,
            _ => new == old,
        }
    }

    #[tokio::test]
    async fn a_save_gives_way_to_a_crowd_for_a_while_unless_it_holds_something_back() {
        let folder = tempfile::TempDir::new().unwrap();
        let file = Location::File(folder.path().join("muster.db"));
        let database = Database::open(&file, Arc::new(|_, _| ())).await;
        let database = Arc::new(database.unwrap().unwrap());
        let now = Time::ORIGIN + Duration::from_secs(1000);
        let mut saver = Saver::new(database.clone(), None, &Stored::default());
        saver.save_by(now);
        assert!(saver.is_due(now));

        // The writer shares this thread, so it takes none of these until the test awaits.
        for _ in 0..1000 {
            database.deposit(Vec::new()).now_or_never();
        }
        assert!(!saver.is_due(now) && saver.deadline(now) <= now + LOOKS_WITHIN);
        assert!(saver.is_due(now + GIVES_WAY_FOR));
        saver.hold(Action::Resize(1), None);
        assert!(saver.is_due(now));
    }

    /// A field that was renamed would be dropped without a word, since every field has a default.
    #[tokio::test]
    async fn every_field_of_a_snapshot_of_format_1_is_still_read() {
        let files: [(&str, &[&str]); 2] = [
            ("state/format-1.db", &["emails", "renders"]),
            (
                "released/state.db",
                &[
                    "emails", "spare", "bursts", "polled", "seats", "spent", "dead", "local",
                ],
            ),
        ];
        let fixtures = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/muster");
        for (fixture, names) in files {
            let folder = tempfile::TempDir::new().unwrap();
            let file = folder.path().join("muster.db");
            std::fs::copy(fixtures.join(fixture), &file).unwrap();
            let database = Database::open(&Location::File(file), Arc::new(|_, _| ())).await;
            let pools = database.unwrap().unwrap().load(names).await.unwrap();
            assert_eq!(pools.len(), names.len());
            for (name, stored) in pools {
                let stored = stored.unwrap();
                // By way of text, as it is saved: `json!` would widen each `f32`.
                let read = serde_json::to_string(&Snapshot::read(&name, &stored).unwrap());
                let read: Value = read.unwrap().parse().unwrap();
                let written = serde_json::from_str(&stored.snapshot.unwrap()).unwrap();
                assert!(holds(&read, &written), "{read}\n{written}");
            }
        }
    }
}
