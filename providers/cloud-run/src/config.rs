//! What a pool says about its fleet.

use std::path::PathBuf;

use crate::Resource;

/// Which worker pool or service to resize, and how to reach it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The worker pool or service. It must be in manual scaling mode.
    pub resource: Resource,
    /// The base URL of the Admin API. `None` is Google's own.
    pub endpoint: Option<String>,
    /// Who Muster is to Cloud Run.
    pub credentials: Credentials,
}

impl Config {
    /// `resource` at Google's endpoint, with application default credentials.
    pub fn new(resource: Resource) -> Self {
        Self {
            resource,
            endpoint: None,
            credentials: Credentials::Default,
        }
    }
}

/// Where the credentials come from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Credentials {
    /// Application default credentials.
    #[default]
    Default,
    /// No credentials, for a local server.
    None,
    /// A service account's key, as a JSON file.
    File(PathBuf),
}
