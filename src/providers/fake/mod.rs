//! `kind = "fake"`, which also stands in for any provider in a dry run.

use std::sync::Arc;
use std::time::Duration;

use muster_provider_fake::{Config, Fake};

use super::{Kind, Local, Provider, ProviderConfig, Target, either_model, lifetime};
use crate::policy::{Model, Settings};
use crate::reader::{Field, Result, Table};

/// A dry run has no real workers to tell it when they leave, so each is imagined to stay this long.
const DRY_RUN_LIFETIME: Duration = Duration::from_secs(30);

pub const KIND: Kind = Kind {
    name: "fake",
    manual: include_str!("kind.toml"),
    models: &[Model::Invoke, Model::Fleet],
    model: either_model,
    price: None,
    read,
};

pub struct FakeConfig(pub Model, pub Config);

fn read(table: &Table) -> Result<Arc<dyn ProviderConfig>> {
    table.only(&["kind", "model", "startup", "lifetime", "limit"])?;
    let (model, mut config) = (either_model(table)?, Config::default());
    table.update("lifetime", &mut config.lifetime, |it| lifetime(it, model))?;
    table.update("startup", &mut config.startup, Field::duration)?;
    config.limit = table.optional("limit", |limit| limit.whole(0..=u32::MAX))?;
    Ok(Arc::new(FakeConfig(model, config)))
}

/// What a dry run calls in place of the pool's provider.
pub fn for_dry_run(model: Model, settings: &Settings) -> Arc<dyn ProviderConfig> {
    let mut imagined = Config::default();
    imagined.startup = settings.startup;
    imagined.lifetime = DRY_RUN_LIFETIME.max(settings.task_time * 2);
    Arc::new(FakeConfig(model, imagined))
}

impl ProviderConfig for FakeConfig {
    fn model(&self) -> Model {
        self.0
    }

    fn platform(&self) -> String {
        KIND.name.into()
    }

    fn provider(&self, _: &Target) -> (Provider, Local) {
        let fake = Arc::new(Fake::new(self.1.clone()));
        (Provider::either(self.0, fake.clone()), Local::Fake(fake))
    }

    fn uncalled(&self) -> Local {
        Local::Fake(Arc::new(Fake::new(self.1.clone())))
    }

    fn reconfigure(&self, local: &Local, _: &Target) -> bool {
        let fake = local.fake();
        fake.map(|fake| fake.reconfigure(self.1.clone())).is_some()
    }
}
