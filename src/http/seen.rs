//! The ids of recent events that are not stored, so that a repeat is ignored.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, PoisonError};

use hashlink::LinkedHashMap;
use serde_json::Value;
use tokio::time::Instant;

use crate::controller::{MAX_IDS, REMEMBER_IDS_FOR};

#[derive(Default)]
pub struct SeenIds {
    /// Oldest first, each with when it came. They are 128-bit hashes, so a long id takes no more room.
    ids: Mutex<LinkedHashMap<(u64, u64), Instant>>,
    hashers: (RandomState, RandomState),
}

impl SeenIds {
    pub fn is_new(&self, queue: &str, id: &Value) -> bool {
        let key = (
            self.hashers.0.hash_one((queue, id)),
            self.hashers.1.hash_one((queue, id)),
        );
        let mut ids = self.ids.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        while (ids.front()).is_some_and(|(_, &came)| now >= came + REMEMBER_IDS_FOR) {
            ids.pop_front();
        }
        if ids.contains_key(&key) {
            return false;
        }
        if ids.len() as u64 >= MAX_IDS {
            ids.pop_front();
        }
        ids.insert(key, now);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_id_is_a_repeat_for_its_own_queue_until_it_is_too_old() {
        let (seen, id) = (SeenIds::default(), Value::from("a"));
        assert!(seen.is_new("q", &id) && seen.is_new("other", &id));
        tokio::time::advance(REMEMBER_IDS_FOR / 2).await;
        assert!(!seen.is_new("q", &id));
        tokio::time::advance(REMEMBER_IDS_FOR / 2).await;
        assert!(seen.is_new("q", &id));
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_latest_ids_are_kept() {
        let seen = SeenIds::default();
        assert!((0..=MAX_IDS).all(|id| seen.is_new("q", &id.into())));
        assert!(!seen.is_new("q", &1.into()));
        assert!(seen.is_new("q", &0.into()));
    }
}
