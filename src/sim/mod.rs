//! A deterministic, discrete-event simulation of a queue and its workers, driven by the same policy
//! code as `muster run`.

pub mod benchmark;
mod engine;
mod goal;
mod money;
mod muster;
mod parallel;
mod peers;
mod platform;
pub mod report;
#[cfg(test)]
mod tests;
pub mod trace;
pub mod tune;
mod workload;
mod world;

pub use self::goal::Goal;
pub use self::money::Price;
pub use self::parallel::in_parallel;
pub use self::peers::{Knobs, Peer};
pub use self::workload::Workload;
pub use self::world::{Announced, Faults, Results, Step, Task, Timeline, World};
use crate::policy::Settings;

/// Runs Muster on `tasks`, which are in order of arrival.
pub fn run_muster(world: &World, tasks: &[Task], settings: &Settings) -> Results {
    engine::simulate(world, tasks, &mut muster::Muster::new(world, settings))
}

/// Runs the model of a peer on `tasks`, which are in order of arrival.
pub fn run_peer(world: &World, tasks: &[Task], peer: Peer, knobs: Knobs) -> Results {
    // A peer has its readings and events whatever the pool's own sources are.
    let world = World {
        poll: Some(std::time::Duration::from_secs(1)),
        events: Announced::All,
        ..world.clone()
    };
    engine::simulate(&world, tasks, &mut *peer.policy(&world, tasks, knobs))
}
