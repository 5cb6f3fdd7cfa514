//! How the parts of Muster that call AWS find their credentials and connect.

mod access;
mod environment;
pub mod failure;
mod hosts;
mod leaving;
pub mod transport;

pub use access::{Access, Connector};
pub use environment::{find_region, is_refusal_of_credentials, loader};
pub use hosts::{is_stand_in, subdomain};
pub use leaving::Leaving;
