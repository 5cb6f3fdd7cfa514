//! What runs the workers. Each kind has a folder, with its keys and its reader, and a line in `KINDS`.

mod clients;
mod cloud_run;
mod cloud_run_job;
mod ecs;
pub mod fake;
mod kubernetes;
mod lambda;
mod local;
pub mod process;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use muster_provider::{Fleet, Launcher, Probe, ProviderError};

pub use self::clients::Clients;
pub use self::fake::for_dry_run;
pub use self::local::{Local, Survivors};
use crate::policy::Model;
use crate::reader::{Result, Table};

pub const KINDS: &[Kind] = &[
    fake::KIND,
    process::KIND,
    lambda::KIND,
    ecs::KIND,
    cloud_run::KIND,
    cloud_run_job::KIND,
    kubernetes::KIND,
];

/// The keys that several kinds take, as TOML.
pub const SHARED_KEYS: &str = include_str!("keys.toml");

/// A kind of provider. It is known even to a build that leaves its code out.
pub struct Kind {
    pub name: &'static str,
    /// Its keys and what `muster init` writes, as TOML.
    pub manual: &'static str,
    /// The models that it has. `muster init` takes the first, unless it is told.
    pub models: &'static [Model],
    /// The model that a table asks for. It reads no secret, as the simulator calls it too.
    pub model: fn(&Table) -> Result<Model>,
    /// What a small worker costs there for an hour, in US dollars, and what worker that is. With none,
    /// the price is that of Lambda or Cloud Run, by the model.
    pub price: Option<(f64, &'static str)>,
    /// Reads its keys. It does no I/O.
    pub read: fn(&Table) -> Result<Arc<dyn ProviderConfig>>,
}

/// One `[pools.NAME.provider]` table.
pub trait ProviderConfig: Any + Send + Sync {
    fn model(&self) -> Model;

    /// Names what the workers run on. While it stays the same, so do they: the workers of a function's
    /// old version still count towards `max`. It is stored, so its words never change.
    fn platform(&self) -> String;

    /// How long a worker that the platform has picked to stop is given to finish.
    fn grace(&self) -> Duration {
        Duration::ZERO
    }

    /// Makes the provider. Nothing is called yet.
    fn provider(&self, target: &Target) -> (Provider, Local);

    /// What the API shows of the provider in a dry run, which never calls it.
    fn uncalled(&self) -> Local {
        Local::None
    }

    /// Has a `local` provider take this config on, and keep its workers. Returns whether it did.
    fn reconfigure(&self, _local: &Local, _target: &Target) -> bool {
        false
    }
}

/// The pool for which a provider is made.
pub struct Target<'a> {
    pub pool: &'a str,
    pub max: u32,
    pub clients: &'a Clients,
}

pub fn kind_of(table: &Table) -> Result<&'static Kind> {
    let kinds: Vec<_> = KINDS.iter().map(|kind| (kind.name, kind)).collect();
    table.kind(&kinds)
}

/// The `model` of a kind whose keys are the same for both.
fn either_model(table: &Table) -> Result<Model> {
    table.or("model", Model::Invoke, |model| model.choice(&Model::NAMES))
}

/// The time limit, which only launched workers can have.
fn lifetime(field: &crate::reader::Field, model: Model) -> Result<Duration> {
    match model {
        Model::Invoke => field.duration_from(Duration::from_millis(1)),
        Model::Fleet => Err(field.error("a fleet's workers run until they are stopped; remove it")),
    }
}

#[allow(dead_code, reason = "only the clouds have one")]
fn endpoint(table: &Table) -> Result<Option<String>> {
    table.optional("endpoint", |field| {
        let url = field.url(&["https", "http"])?;
        Ok(url.as_str().trim_end_matches('/').into())
    })
}

#[derive(Clone)]
pub enum Provider {
    Launcher(Arc<dyn Launcher>),
    Fleet(Arc<dyn Fleet>),
}

impl Provider {
    pub fn either<P: Launcher + Fleet + 'static>(model: Model, provider: Arc<P>) -> Self {
        match model {
            Model::Invoke => Self::Launcher(provider),
            Model::Fleet => Self::Fleet(provider),
        }
    }

    pub fn model(&self) -> Model {
        match self {
            Self::Launcher(_) => Model::Invoke,
            Self::Fleet(_) => Model::Fleet,
        }
    }

    pub async fn probe(&self) -> std::result::Result<Probe, ProviderError> {
        match self {
            Self::Launcher(launcher) => launcher.probe().await,
            Self::Fleet(fleet) => fleet.probe().await,
        }
    }

    pub async fn shutdown(&self) {
        match self {
            Self::Launcher(launcher) => launcher.shutdown().await,
            Self::Fleet(fleet) => fleet.shutdown().await,
        }
    }
}
