//! What the network clients of Muster's sources and providers have in common.

mod batch;
mod pace;
pub mod proxy;
mod renewed;
mod shared;

pub use batch::{Batch, Member};
pub use pace::Pace;
pub use renewed::Renewed;
pub use shared::Shared;
