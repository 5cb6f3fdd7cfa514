use super::engine::Policy;
use super::platform::Census;
use super::world::World;
use crate::policy::{self, Action, Input, Settings, Strategy, Time};

/// Muster's own strategy. Like the real one, it knows of its workers only what its inputs say.
pub struct Muster(pub Box<dyn Strategy>);

impl Muster {
    pub fn new(world: &World, settings: &Settings) -> Self {
        let settings = Settings {
            poll: world.poll,
            grace: world.grace,
            ..settings.clone()
        };
        Self(policy::strategy(
            world.model,
            settings,
            Time::ORIGIN,
            world.seed,
        ))
    }
}

impl Policy for Muster {
    fn observe(&mut self, now: Time, input: Input) {
        self.0.observe(now, input);
    }

    fn decide(&mut self, now: Time, _: Census) -> (Vec<Action>, Time) {
        let decision = self.0.decide(now);
        (decision.actions, decision.next)
    }
}
