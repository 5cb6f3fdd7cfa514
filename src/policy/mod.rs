//! The decisions, with no clock, I/O or logging.
//!
//! A driver hands a [`Strategy`] whatever happened, asks it to decide, carries out the actions, and
//! comes back with their outcomes or at [`Decision::next`], whichever is first.

mod backoff;
mod ceiling;
mod decision;
mod demand;
mod fleet;
mod input;
mod invoke;
mod leases;
mod pool;
mod reason;
mod request;
mod saved;
mod schedule;
mod settings;
#[cfg(test)]
mod tests;
mod time;
mod window;
mod workers;

pub use decision::{
    Action, Certainties, Certainty, Cut, Decision, Inputs, Layers, Limit, Tuned, Workers,
};
pub use input::{Events, FleetView, Flow, Input, LaunchId, LaunchOutcome, Listed, Reading};
pub use reason::{Reason, Setback};
pub use request::{Beat, Override, Refusal, Reply, Request, Seat, Ticket, WorkerReport};
pub use saved::{LeaseChange, Saved, SavedLease};
pub use schedule::Period;
pub use settings::{
    Aggregate, Drain, Fallback, Health, Metric, Model, Rule, RuleKind, Settings, Step, Unset,
};
pub use time::Time;
pub use workers::MAX_METRICS;

/// The scaling rule of one pool.
pub trait Strategy: Send {
    /// Takes note of something that happened. Several inputs may share one decision.
    fn observe(&mut self, now: Time, input: Input);

    /// Says what to do now, and why. It is safe to ask at any time, and as often as one likes.
    fn decide(&mut self, now: Time) -> Decision;

    /// Takes on changed settings or sources, and keeps all that it knows.
    fn reconfigure(&mut self, settings: Settings);

    /// What it must not forget in a restart, but for its leases.
    fn save(&self, now: Time) -> Saved;

    /// Every lease that is held. They can be many, so each decision tells what has changed in them.
    fn leases(&self) -> Vec<SavedLease> {
        Vec::new()
    }

    /// Takes up where a saved strategy left off. Comes before anything else.
    fn restore(&mut self, now: Time, saved: Saved);
}

/// The strategy for a pool of this model. `seed` makes the jitter of its retries repeatable.
pub fn strategy(model: Model, settings: Settings, now: Time, seed: u64) -> Box<dyn Strategy> {
    match model {
        Model::Invoke => Box::new(invoke::Invoke::new(settings, now, seed)),
        Model::Fleet => Box::new(fleet::Fleet::new(settings, now, seed)),
    }
}

/// Rounds a share of workers up to whole ones, without letting 3.0000000001 become 4.
fn whole(workers: f64) -> u32 {
    (workers - 1e-9).ceil() as u32
}
