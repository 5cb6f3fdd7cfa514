use std::any::{Any, TypeId};
use std::sync::Arc;

use muster_net::Shared;

/// Lets the sources that name one server share a connection to it. A connection lives as long as
/// some source holds it. Clones share them too.
#[derive(Clone, Default)]
pub struct Connections {
    by_address: Arc<Shared<(TypeId, String), dyn Any + Send + Sync>>,
}

impl Connections {
    /// The `T` for `address`, which must hold all that sets two connections apart, credentials too.
    pub(super) fn share<T: Any + Send + Sync>(
        &self,
        address: &str,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let key = (TypeId::of::<T>(), address.to_owned());
        let shared = self.by_address.get_or(key, || Arc::new(make()));
        shared.downcast().expect("the type is part of the key")
    }
}
