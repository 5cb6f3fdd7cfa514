//! Fetching JSON over HTTP, and the errors that come with any connection.

use std::error::Error;
use std::sync::Arc;

use reqwest::header::HeaderMap;
use reqwest::{Client, Response, StatusCode, redirect};
use serde_json::Value;
use tokio::sync::OnceCell;
use url::Url;

use super::files::CaFile;
use super::{Cause, Connections, SourceError};
use crate::config::{self, Field, Table};
use crate::text;

const MAX_BODY_BYTES: usize = 1 << 20;

/// The client of all sources with one `ca_file`, made on first use because loading certificates
/// takes time.
#[derive(Default)]
struct SharedClient(OnceCell<Client>);

pub struct Endpoint {
    client: Arc<SharedClient>,
    url: Url,
    headers: HeaderMap,
    ca_file: Option<CaFile>,
}

impl Endpoint {
    /// Reads `url`, `headers` and `ca_file`.
    pub fn read(table: &Table, example: &str, connections: &Connections) -> config::Result<Self> {
        let url = table
            .need("url", &format!("\"{example}\""))?
            .url(&["http", "https"])?;
        let headers = table
            .optional("headers", Field::headers)?
            .unwrap_or_default();
        let ca_file = CaFile::of_url(table, &url, "https")?;
        let authority = ca_file.as_ref().map_or("", |file| &file.path);
        Ok(Self {
            client: connections.share(authority, SharedClient::default),
            url,
            headers,
            ca_file,
        })
    }

    /// The endpoint at `path` below this one. Both lists are plain text, and are encoded here.
    pub fn below(&self, path: &[&str], query: &[(&str, &str)]) -> Self {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        url.query_pairs_mut().extend_pairs(query);
        Self {
            client: self.client.clone(),
            url,
            headers: self.headers.clone(),
            ca_file: self.ca_file.clone(),
        }
    }

    /// Scheme, host and port. The rest of a URL may hold a secret.
    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    pub async fn get(&self) -> Result<Value, SourceError> {
        self.get_or_explain(|_, _| None).await
    }

    /// `explain` may put a refusal in its own words. It is given null for a body that is not JSON.
    pub async fn get_or_explain(
        &self,
        explain: impl FnOnce(StatusCode, &Value) -> Option<SourceError>,
    ) -> Result<Value, SourceError> {
        let build = async || self.build_client();
        let client = self.client.0.get_or_try_init(build).await?;
        let request = client.get(self.url.clone()).headers(self.headers.clone());
        let response = request
            .send()
            .await
            .map_err(|error| self.unreachable(&error))?;
        let status = response.status();
        let document = self.document(response).await;
        if status.is_success() {
            return document;
        }
        Err(explain(status, &document.unwrap_or_default()).unwrap_or_else(|| self.refusal(status)))
    }

    fn build_client(&self) -> Result<Client, SourceError> {
        // A redirect would carry the user's headers to a server that the config does not name.
        let mut builder = Client::builder().redirect(redirect::Policy::none());
        if let Some(file) = &self.ca_file {
            builder = builder.tls_certs_only(file.load()?.1);
        }
        builder.build().map_err(|error| self.unreachable(&error))
    }

    async fn document(&self, mut response: Response) -> Result<Value, SourceError> {
        let mut body = Vec::new();
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(|error| self.unreachable(&error))?
        {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_BODY_BYTES {
                return Err(self.bad_answer("more than 1 MiB; point `url` at a smaller document"));
            }
        }
        serde_json::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body)).map_err(
            |error| {
                self.bad_answer(&format!(
                    "something that is not JSON ({error}); check `url`"
                ))
            },
        )
    }

    fn refusal(&self, status: StatusCode) -> SourceError {
        let (cause, mend) = match status.as_u16() {
            300..=399 => (
                Cause::BadAnswer,
                "redirects are not followed, so set `url` to where this one leads",
            ),
            401 | 403 => (
                Cause::Credentials,
                "check the credentials in `url` or `headers`",
            ),
            404 => (Cause::Missing, "check the path in `url`"),
            _ => (Cause::BadAnswer, "see that server's log"),
        };
        cause.error(format!("{} answered {status}; {mend}", self.origin()))
    }

    pub fn bad_answer(&self, with: &str) -> SourceError {
        Cause::BadAnswer.error(format!("{} answered with {with}", self.origin()))
    }

    fn unreachable(&self, error: &reqwest::Error) -> SourceError {
        unreachable(
            &self.origin(),
            &error
                .source()
                .map_or("the request failed".into(), innermost),
        )
    }
}

/// The first cause of a failure. The outer ones may repeat a whole URL, secrets and all.
pub fn innermost(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&cause| cause.source());
    text::excerpt(&causes.last().unwrap_or(error).to_string())
}

/// The error for a `server` to which no connection could be made or kept.
pub fn unreachable(server: &str, why: &str) -> SourceError {
    let mend = if why.contains("certificate") {
        "set `ca_file` to the authority that signed it, and use a host name that it lists"
    } else {
        "check `url`, and that the server is up"
    };
    Cause::Unreachable.error(format!("cannot reach {server}: {why}; {mend}"))
}

/// A count of tasks: a number that is not negative, or text that holds one. Fractions round up.
pub fn count(value: &Value) -> Option<u64> {
    let number = value
        .as_f64()
        .or_else(|| value.as_str()?.trim().parse().ok())?;
    (number.is_finite() && number >= 0.0).then(|| number.ceil() as u64)
}
