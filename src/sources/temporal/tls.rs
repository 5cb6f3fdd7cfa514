//! The `tls` key.

use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::config::{self, Field};
use crate::sources::files::{self, CaFile};
use crate::sources::{Cause, SourceError};

#[derive(Debug, Default)]
pub struct Tls {
    ca_file: Option<CaFile>,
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
            ca_file: CaFile::of(&table)?,
            identity,
            server_name: table.optional("server_name", Field::string)?,
        }))
    }

    /// Reads the files. `host` is the name to expect unless `server_name` is set.
    pub fn load(&self, host: &str) -> Result<ClientTlsConfig, SourceError> {
        let name = self.server_name.as_deref().unwrap_or(host);
        let mut config = ClientTlsConfig::new().domain_name(name.trim_matches(['[', ']']));
        config = match &self.ca_file {
            Some(file) => config.ca_certificate(Certificate::from_pem(file.load()?.0)),
            None => config.with_native_roots(),
        };
        if let Some((cert, key)) = &self.identity {
            let (cert, key) = (pem("tls.cert_file", cert)?, pem("tls.key_file", key)?);
            config = config.identity(Identity::from_pem(cert, key));
        }
        Ok(config)
    }
}

fn pem(key: &str, path: &str) -> Result<String, SourceError> {
    Some(files::read(key, path)?)
        .filter(|pem| pem.contains("-----BEGIN "))
        .ok_or_else(|| {
            Cause::Credentials.error(format!(
                "`{key}` has no BEGIN line; give a file in PEM format"
            ))
        })
}
