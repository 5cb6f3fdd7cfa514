//! Fetching JSON over HTTP, for the sources that do.

use std::error::Error;
use std::sync::{Arc, OnceLock};

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Client, StatusCode, redirect};
use serde_json::Value;
use url::Url;

use super::{Cause, Connections, SourceError};
use crate::config::{self, Field, Table};

const MAX_BODY_BYTES: usize = 1 << 20;

/// The one client of all sources, made on first use because loading certificates takes time.
#[derive(Default)]
struct SharedClient(OnceLock<reqwest::Result<Client>>);

pub struct Endpoint {
    client: Arc<SharedClient>,
    url: Url,
    headers: HeaderMap,
}

impl Endpoint {
    /// Reads `url` and `headers`.
    pub fn read(table: &Table, example: &str, connections: &Connections) -> config::Result<Self> {
        let url = table
            .need("url", &format!("\"{example}\""))?
            .url(&["http", "https"])?;
        let mut headers = HeaderMap::new();
        for (name, value, field) in table.optional("headers", Field::texts)?.unwrap_or_default() {
            let name = HeaderName::try_from(name)
                .map_err(|_| field.error("is not a header's name; use letters, digits and `-`"))?;
            let mut value = HeaderValue::try_from(value.trim()).map_err(|_| {
                field.error("cannot be sent in a header; remove line breaks and control characters")
            })?;
            value.set_sensitive(true);
            headers
                .try_insert(name, value)
                .map_err(|_| field.error("is one header too many; remove some"))?;
        }
        Ok(Self {
            client: connections.share("", SharedClient::default),
            url,
            headers,
        })
    }

    /// Scheme, host and port. The rest of a URL may hold a secret.
    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    pub async fn get(&self) -> Result<Value, SourceError> {
        // A redirect would carry the user's headers to a server that the config does not name.
        let build = || Client::builder().redirect(redirect::Policy::none()).build();
        let client = self
            .client
            .0
            .get_or_init(build)
            .as_ref()
            .map_err(|error| self.unreachable(error))?;
        let request = client.get(self.url.clone()).headers(self.headers.clone());
        let mut response = request
            .send()
            .await
            .map_err(|error| self.unreachable(&error))?;
        self.check(response.status())?;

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

    fn check(&self, status: StatusCode) -> Result<(), SourceError> {
        let (cause, mend) = match status.as_u16() {
            200..=299 => return Ok(()),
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
        Err(cause.error(format!("{} answered {status}; {mend}", self.origin())))
    }

    pub fn bad_answer(&self, with: &str) -> SourceError {
        Cause::BadAnswer.error(format!("{} answered with {with}", self.origin()))
    }

    /// Only the innermost cause is quoted, because the outer ones repeat the whole URL.
    fn unreachable(&self, error: &reqwest::Error) -> SourceError {
        let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
        let why = innermost.map_or("the request failed".into(), ToString::to_string);
        Cause::Unreachable.error(format!(
            "cannot reach {}: {why}; check `url`, and that the server is up",
            self.origin()
        ))
    }
}

/// A count of tasks: a number that is not negative, or text that holds one. Fractions round up.
pub fn count(value: &Value) -> Option<u64> {
    let number = value
        .as_f64()
        .or_else(|| value.as_str()?.trim().parse().ok())?;
    (number.is_finite() && number >= 0.0).then(|| number.ceil() as u64)
}
