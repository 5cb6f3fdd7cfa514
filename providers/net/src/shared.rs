use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// One value for all that ask with the same key. It lives for as long as one of them holds it.
pub struct Shared<K, V: ?Sized>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V: ?Sized> Default for Shared<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V: ?Sized> Shared<K, V> {
    /// The value for `key`, if anything holds one.
    pub fn find(&self, key: &K) -> Option<Arc<V>> {
        self.values().get(key)?.upgrade()
    }

    /// The value for `key`, which is made if there is none.
    pub fn get_or(&self, key: K, make: impl FnOnce() -> Arc<V>) -> Arc<V> {
        let mut values = self.values();
        if let Some(value) = values.get(&key).and_then(Weak::upgrade) {
            return value;
        }
        if values.len() == values.capacity() {
            values.retain(|_, value| value.strong_count() > 0);
        }
        let value = make();
        values.insert(key, Arc::downgrade(&value));
        value
    }

    /// The same, for a value that has a default.
    pub fn get(&self, key: K) -> Arc<V>
    where
        V: Default,
    {
        self.get_or(key, Arc::default)
    }

    fn values(&self) -> MutexGuard<'_, HashMap<K, Weak<V>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shared_while_it_is_held_and_then_takes_no_room() {
        let shared = Shared::<u32, u32>::default();
        let held = shared.get_or(0, || Arc::new(7));
        (1..10_000).for_each(|key| drop(shared.get(key)));
        assert!(Arc::ptr_eq(&held, &shared.get(0)));
        assert!(shared.values().len() < 16);
        drop(held);
        assert_eq!(shared.find(&0), None);
    }
}
