//! Where the API listens, and who may call it.

use std::net::{Ipv4Addr, SocketAddr};

use subtle::ConstantTimeEq;

use super::{Field, Result, Table};

const DEFAULT_PORT: u16 = 7400;

/// A bearer token. It has no `Debug` or `Display`, so it cannot reach a log.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    pub fn matches(&self, offered: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(offered).into()
    }

    fn read(field: &Field) -> Result<Self> {
        let token = field.string()?.trim().to_owned();
        if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                field.error("cannot be sent in a header; use printable ASCII with no spaces")
            );
        }
        Ok(Self(token))
    }
}

#[derive(Clone, Default)]
pub struct Auth {
    /// May do anything. With none, the API is open.
    pub token: Option<Token>,
    /// May only post events and heartbeats.
    pub events_token: Option<Token>,
}

pub fn read(root: &Table) -> Result<(SocketAddr, Auth)> {
    let mut auth = Auth::default();
    let mut allow_open = false;
    if let Some(table) = root.optional("auth", Field::table)? {
        table.only(&["token", "events_token", "allow_unauthenticated"])?;
        auth.token = table.optional("token", Token::read)?;
        auth.events_token = table.optional("events_token", Token::read)?;
        table.update("allow_unauthenticated", &mut allow_open, Field::boolean)?;
        if let (Some(field), Some(limited)) = (table.get("events_token"), &auth.events_token) {
            match &auth.token {
                None => {
                    return Err(
                        field.error("guards nothing while the API is open; set `token` too")
                    );
                }
                Some(token) if token.matches(limited.0.as_bytes()) => {
                    return Err(
                        field.error("is the same as `token`, so it may do anything; use another")
                    );
                }
                Some(_) => {}
            }
        }
    }

    let Some(field) = root.get("listen") else {
        return Ok(((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into(), auth));
    };
    let listen: SocketAddr = field
        .string()?
        .trim()
        .replacen("localhost:", "127.0.0.1:", 1)
        .parse()
        .map_err(|_| {
            field.error("is not an IP address and a port; write it as \"127.0.0.1:7400\"")
        })?;
    if !listen.ip().is_loopback() && auth.token.is_none() && !allow_open {
        return Err(field.error(format!(
            "anyone who can reach {listen} could start workers; set `token` under [auth], or \
             `allow_unauthenticated = true` there if something else guards the port"
        )));
    }
    Ok((listen, auth))
}
