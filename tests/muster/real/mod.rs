//! Tests against real servers. Each starts its own, and fails if the server is not installed.

#[cfg(all(feature = "redis", feature = "lambda"))]
mod lambda;
#[cfg(feature = "redis")]
mod redis_list;
mod servers;
