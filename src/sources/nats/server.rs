//! The connection that all pools on one NATS server or cluster share.

use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{
    Client, ConnectErrorKind, ConnectOptions, Event, Request, RequestErrorKind, ServerError,
};
use percent_encoding::percent_decode_str;
use serde_json::Value;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Mutex, broadcast};
use tokio::time::Instant;
use url::{Position, Url};

use crate::reader::{self, Field, Table};
use crate::sources::tls::Tls;
use crate::sources::{Cause, Connections, SourceError, files, web};
use crate::text;

const DEFAULT_PORT: u16 = 4222;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
/// A connection that has died in silence is given up after a few of these.
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// A failure to connect answers for every pool this long, so that they do not all dial in turn.
const REDIAL_AFTER: Duration = Duration::from_millis(250);
/// How long a server that cannot answer for JetStream is given before another is tried.
const LEAVE_AFTER: Duration = Duration::from_secs(5);
const VIOLATIONS_KEPT: usize = 256;

/// One server. The requests of all pools travel on one connection.
pub struct Server {
    access: Access,
    /// As errors name it.
    pub name: String,
    link: Mutex<Option<(Instant, Result<Client, SourceError>)>>,
    /// A forbidden request gets no reply, only an error on the connection that quotes its subject.
    violations: broadcast::Sender<String>,
}

#[derive(Debug)]
struct Access {
    /// Without credentials.
    urls: Vec<String>,
    login: Option<Login>,
    tls: Tls,
}

#[derive(Debug)]
enum Login {
    Password(String, String),
    Token(String),
    File(String),
}

/// One URL or several, with commas between, as NATS's clients take them.
fn urls(field: &Field) -> reader::Result<Vec<Url>> {
    let text = field.string()?;
    // A password may have a comma in it.
    let parts = match field.url(&["nats", "tls"]) {
        Ok(url)
            if !url.host_str().unwrap_or_default().contains(',')
                && text.matches("://").count() == 1 =>
        {
            vec![text.as_str()]
        }
        _ => text.split(',').collect(),
    };
    // In `nats://app:12,x@host` the comma is the password's, and `12` is no port for an error to quote.
    let is_cut =
        |pair: &[&str]| !pair[0].contains('@') && pair[1].contains('@') && !pair[1].contains("://");
    if parts.windows(2).any(is_cut) {
        return Err(field.error(
            "has a `,` before an `@`; percent-encode any password or token, and begin each server with nats:// or tls://",
        ));
    }
    let read = |part: &str| {
        let scheme = if part.contains("://") { "" } else { "nats://" };
        let url = Url::parse(&format!("{scheme}{}", part.trim())).ok();
        let url = url
            .filter(|url| matches!(url.scheme(), "nats" | "tls") && url.has_host())
            .ok_or_else(|| {
                field.error("is not a NATS URL; write nats://HOST:PORT or tls://HOST:PORT, with commas between several, and percent-encode any password")
            })?;
        // What seems to be a port or a parameter may then be part of a password, which errors would quote.
        let after_question_mark = text.split_once('?').unwrap_or_default().1;
        if after_question_mark.contains('@') || url[Position::BeforePath..].contains('@') {
            return Err(field.error(
                "has a `/`, `?` or `#` before an `@`; percent-encode any password or token",
            ));
        }
        match url.query_pairs().next() {
            Some((name, _)) => Err(field.error(format!(
                "has the parameter `{}`, and NATS takes none; remove it",
                text::excerpt(&name)
            ))),
            None => Ok(url),
        }
    };
    parts.into_iter().map(read).collect()
}

fn login(table: &Table, url: &Url) -> reader::Result<Option<Login>> {
    let mut login = match (url.username(), url.password()) {
        ("", None) => None,
        (token, None) => Some(Login::Token(percent_decoded(token))),
        (user, Some(password)) => Some(Login::Password(
            percent_decoded(user),
            percent_decoded(password),
        )),
    };
    for (key, make) in [
        ("token", Login::Token as fn(_) -> _),
        ("credentials_file", Login::File),
    ] {
        if let Some(field) = table.get(key)
            && login.replace(make(field.string()?)).is_some()
        {
            return Err(field.error(
                "is a second way to log in; keep one of `token`, `credentials_file` and a user in `url`",
            ));
        }
    }
    Ok(login)
}

fn percent_decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

impl Access {
    /// Files are read for each connection, so that renewed ones are picked up.
    fn options(&self) -> Result<ConnectOptions, SourceError> {
        let options = match &self.login {
            None => ConnectOptions::new(),
            Some(Login::Password(user, password)) => {
                ConnectOptions::with_user_and_password(user.clone(), password.clone())
            }
            Some(Login::Token(token)) => ConnectOptions::with_token(token.clone()),
            Some(Login::File(path)) => {
                let credentials = files::read("credentials_file", path)?;
                ConnectOptions::with_credentials(&credentials).map_err(|_| {
                    Cause::Credentials.error(
                        "`credentials_file` holds no JWT and seed; give a user's .creds file",
                    )
                })?
            }
        };
        // With no key of TLS set, the URL and the server say whether to use it.
        if self.tls == Tls::default() {
            return Ok(options);
        }
        Ok(options.tls_client_config(self.tls.client_config()?))
    }
}

impl Server {
    /// Reads `url`, the ways to log in, and the keys of TLS.
    pub fn read(table: &Table, connections: &Connections) -> reader::Result<Arc<Self>> {
        let field = table.need("url", "\"nats://127.0.0.1:4222\"")?;
        let urls = urls(&field)?;
        let has_login = |url: &&Url| url.authority().contains('@');
        let with_login = urls.iter().find(has_login).unwrap_or(&urls[0]);
        let credentials =
            |url: &Url| (url.username().to_owned(), url.password().map(str::to_owned));
        if (urls.iter().filter(has_login)).any(|url| credentials(url) != credentials(with_login)) {
            return Err(field.error("logs in to its servers differently; give one user for all"));
        }
        let address = |url: &Url| {
            let host = url.host_str().unwrap_or_default();
            format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT))
        };
        let addresses: Vec<_> = urls.iter().map(address).collect();
        // If one server must have TLS, the password is not shown to another without it.
        let secure = urls.iter().any(|url| url.scheme() == "tls");
        let scheme = if secure { "tls" } else { "nats" };
        let access = Access {
            urls: (addresses
                .iter()
                .map(|address| format!("{scheme}://{address}")))
            .collect(),
            login: login(table, with_login)?,
            tls: Tls::read(table)?,
        };
        Ok(connections.share(&format!("{access:?}"), || Self {
            access,
            name: format!("NATS at {}", addresses.join(",")),
            link: Mutex::default(),
            violations: broadcast::Sender::new(VIOLATIONS_KEPT),
        }))
    }

    pub fn warnings(&self) -> Vec<String> {
        Vec::from_iter(self.access.tls.warning())
    }

    async fn client(&self) -> Result<Client, SourceError> {
        let mut link = self.link.lock().await;
        match &*link {
            Some((_, Ok(client))) if client.connection_state() == State::Connected => {
                return Ok(client.clone());
            }
            Some((at, Err(error))) if at.elapsed() < REDIAL_AFTER => return Err(error.clone()),
            _ => {}
        }
        let dialled = self.dial().await;
        *link = Some((Instant::now(), dialled.clone()));
        dialled
    }

    /// Has the next request dial anew, which picks a server at random. One that is cut off from its
    /// cluster stays connected, and never gives counts.
    pub async fn try_another(&self) {
        let mut link = self.link.lock().await;
        link.take_if(|(at, _)| at.elapsed() >= LEAVE_AFTER);
    }

    async fn dial(&self) -> Result<Client, SourceError> {
        let violations = self.violations.clone();
        let on_event = move |event| {
            if let Event::ServerError(ServerError::Other(said)) = event {
                violations.send(said).ok();
            }
            async {}
        };
        let options = self
            .access
            .options()?
            .name("muster")
            .connection_timeout(CONNECT_TIMEOUT / self.access.urls.len().min(3) as u32)
            .request_timeout(Some(ANSWER_TIMEOUT))
            .ping_interval(PING_INTERVAL)
            // The next read dials anew, because the client's own attempts do not say why they fail.
            .max_reconnects(self.access.urls.len())
            .ignore_discovered_servers()
            .event_callback(on_event);
        let dialled = options.connect(&self.access.urls).await;
        dialled.map_err(|error| match error.kind() {
            ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                Cause::Credentials.error(format!(
                    "{} refuses the credentials; check USER:PASSWORD@ in `url`, `token` or `credentials_file`",
                    self.name
                ))
            }
            _ if error.to_string().contains("does not offer it") => {
                web::unreachable(&self.name, "it does not offer TLS")
            }
            _ => web::unreachable(&self.name, &web::innermost(&error)),
        })
    }

    /// `None` if nothing listens on `subject`.
    pub async fn request(&self, subject: &str) -> Result<Option<Value>, SourceError> {
        let client = self.client().await?;
        // With an inbox of its own, each request learns whether it may subscribe.
        let inbox = client.new_inbox();
        let violation = violation(self.violations.subscribe(), [subject, &inbox]);
        let request = client.send_request(subject.to_owned(), Request::new().inbox(inbox.clone()));
        let reply = tokio::select! {
            reply = request => reply,
            () = violation => return Err(Cause::Credentials.error(format!(
                "{} forbids the request; let this user publish to `{subject}` and subscribe to `_INBOX.>`",
                self.name
            ))),
        };
        match reply {
            Ok(reply) => Ok(Some(
                serde_json::from_slice(&reply.payload).unwrap_or_default(),
            )),
            Err(error) if error.kind() == RequestErrorKind::NoResponders => Ok(None),
            Err(error) => Err(web::unreachable(&self.name, &web::innermost(&error))),
        }
    }
}

/// Waits until the server complains of one of `subjects`.
async fn violation(mut violations: broadcast::Receiver<String>, subjects: [&str; 2]) {
    loop {
        match violations.recv().await {
            Ok(said) if said.split('"').any(|part| subjects.contains(&part)) => return,
            Ok(_) | Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}
