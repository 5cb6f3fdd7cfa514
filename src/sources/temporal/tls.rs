//! The `tls` key.

use std::path::Path;

use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::config::{self, Field};
use crate::sources::{Cause, SourceError};
use crate::text;

const MAX_PEM_BYTES: u64 = 1 << 20;

#[derive(Debug, Default)]
pub struct Tls {
    ca_file: Option<String>,
    /// `cert_file` and `key_file`.
    identity: Option<(String, String)>,
    server_name: Option<String>,
}

impl Tls {
    /// `None` for `tls = false`.
    pub fn read(field: &Field) -> config::Result<Option<Self>> {
        let Ok(table) = field.table() else {
            let on = field.boolean().map_err(|_| {
                field.error("must be true, false, or a table such as { ca_file = \"ca.pem\" }")
            })?;
            return Ok(on.then(Self::default));
        };
        table.only(&["ca_file", "cert_file", "key_file", "server_name"])?;
        let identity = match table.get("cert_file").or(table.get("key_file")) {
            Some(_) => Some((
                table.need("cert_file", "\"client.pem\"")?.string()?,
                table.need("key_file", "\"client.key\"")?.string()?,
            )),
            None => None,
        };
        Ok(Some(Self {
            ca_file: table.optional("ca_file", Field::string)?,
            identity,
            server_name: table.optional("server_name", Field::string)?,
        }))
    }

    /// Reads the files. `host` is the name to expect unless `server_name` is set.
    pub fn load(&self, host: &str) -> Result<ClientTlsConfig, SourceError> {
        let name = self.server_name.as_deref().unwrap_or(host);
        let mut config = ClientTlsConfig::new().domain_name(name.trim_matches(['[', ']']));
        config = match &self.ca_file {
            Some(path) => config.ca_certificate(Certificate::from_pem(pem("ca_file", path)?)),
            None => config.with_native_roots(),
        };
        if let Some((cert, key)) = &self.identity {
            let (cert, key) = (pem("cert_file", cert)?, pem("key_file", key)?);
            config = config.identity(Identity::from_pem(cert, key));
        }
        Ok(config)
    }
}

/// The path is not quoted, because it may be a key that was pasted in its place.
fn pem(key: &str, path: &str) -> Result<String, SourceError> {
    let fault = |why: String| {
        Cause::Credentials.error(format!(
            "cannot use `tls.{key}`: {why}; give the path of a PEM file"
        ))
    };
    let bytes = text::read_bounded(Path::new(path), MAX_PEM_BYTES);
    let (pem, _) = text::decode(&bytes.map_err(|error| fault(error.to_string()))?);
    if !pem.contains("-----BEGIN ") {
        return Err(fault("it has no BEGIN line".into()));
    }
    Ok(pem)
}
