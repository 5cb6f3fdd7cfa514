//! Loads credentials.
//!
//! The SDK's own errors are never passed on from here, because a parser quotes what it could not parse.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use google_cloud_auth::credentials::{self as sdk, anonymous, service_account};
use muster_provider::ProviderError;

use crate::Credentials;
use crate::errors::permanent;

/// A key file is under 3 KiB.
const LARGEST_KEY_BYTES: u64 = 64 * 1024;

/// Reads files, so it blocks.
pub(crate) fn load(credentials: &Credentials) -> Result<sdk::Credentials, ProviderError> {
    match credentials {
        Credentials::None => Ok(anonymous::Builder::new().build()),
        Credentials::File(path) => from_key_file(path),
        Credentials::Default => sdk::Builder::default().build().map_err(|_| {
            permanent(
                "the application default credentials cannot be loaded; check the file that \
                 GOOGLE_APPLICATION_CREDENTIALS names, or run \
                 `gcloud auth application-default login`",
            )
        }),
    }
}

fn from_key_file(path: &Path) -> Result<sdk::Credentials, ProviderError> {
    let mistake = |what: &str| {
        permanent(format!(
            "{} {what}; set `credentials` to the path of a service account's JSON key, or to \
             \"default\"",
            describe(path)
        ))
    };
    let bytes = read(path).map_err(|error| mistake(&format!("cannot be read ({error})")))?;
    serde_json::from_slice(&bytes)
        .ok()
        .and_then(|key| service_account::Builder::new(key).build().ok())
        .ok_or_else(|| mistake("is not a service account key"))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(LARGEST_KEY_BYTES)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// It is an easy slip to give the key itself where its path belongs, and that must not be echoed.
fn describe(path: &Path) -> String {
    let path = path.to_string_lossy();
    if path.len() > 200 || path.contains(['{', '\n']) {
        return "the key file".to_owned();
    }
    format!("the key file {path}")
}
