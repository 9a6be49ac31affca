//! Who may do what: bearer tokens, or with none, only programs and pages of this machine.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{MatchedPath, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use subtle::ConstantTimeEq;

use super::http::names::Names;
use super::{Problem, Reply, Service};

const MIN_TOKEN_CHARS: usize = 16;

#[derive(Default)]
pub(crate) struct Access {
    /// Only digests are kept, so that no dump or log can hold a token.
    tokens: Vec<([u8; 32], Grant)>,
    /// Whether, with no tokens, the service answers to names other than loopback's.
    pub any_host: bool,
}

/// What the sender of a request may do. Every handler can have it as an `Extension`.
#[derive(Clone, Debug)]
pub(super) struct Grant {
    write: bool,
    /// Only sessions whose names start with this exist for the sender.
    pub prefix: Arc<str>,
}

impl Grant {
    pub fn check_session(&self, name: &str) -> Reply<()> {
        if !name.starts_with(&*self.prefix) {
            let prefix = &self.prefix;
            return Err(forbidden(format!("this token is for sessions that start with {prefix}")));
        }
        Ok(())
    }
}

fn forbidden(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "forbidden", detail)
}

impl Access {
    /// Reads entries of the form `TOKEN [read|write] [PREFIX]`. No message quotes one.
    pub fn add_tokens<'a>(&mut self, entries: impl Iterator<Item = &'a str>) -> Result<(), String> {
        let before = self.tokens.len();
        for (number, entry) in (1..).zip(entries) {
            let words: Vec<_> = entry.trim_start_matches('\u{feff}').split_whitespace().collect();
            let (token, right, prefix) = match words[..] {
                [] => continue,
                [first, ..] if first.starts_with('#') => continue,
                [token] => (token, "write", ""),
                [token, right @ ("read" | "write")] => (token, right, ""),
                [token, right @ ("read" | "write"), prefix] => (token, right, prefix),
                _ => return Err(format!("entry {number} is not TOKEN [read|write] [PREFIX]")),
            };
            if token.len() < MIN_TOKEN_CHARS || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(format!(
                    "token {number} needs at least {MIN_TOKEN_CHARS} ASCII characters; make one \
                     with `openssl rand -hex 32`"
                ));
            }
            if self.grant_of(token.as_bytes()).is_some() {
                return Err(format!("token {number} is given twice"));
            }
            let grant = Grant { write: right == "write", prefix: prefix.into() };
            self.tokens.push((blake3::hash(token.as_bytes()).into(), grant));
        }
        if self.tokens.len() == before { Err("there is no token in it".into()) } else { Ok(()) }
    }

    pub fn has_tokens(&self) -> bool {
        !self.tokens.is_empty()
    }

    /// Compares with every token, each in constant time.
    fn grant_of(&self, token: &[u8]) -> Option<Grant> {
        let digest: [u8; 32] = blake3::hash(token).into();
        let matches = self.tokens.iter().filter(|(own, _)| own.ct_eq(&digest).into());
        matches.fold(None, |_, (_, grant)| Some(grant.clone()))
    }

    fn authenticate(&self, request: &Request) -> Option<Grant> {
        let (scheme, secret) = text(request, header::AUTHORIZATION.as_str())?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("bearer") {
            return self.grant_of(secret.trim().as_bytes());
        }
        let secret = Some(secret.trim()).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
        let pair = base64::engine::general_purpose::STANDARD.decode(secret).ok()?;
        let password = pair.splitn(2, |&byte| byte == b':').nth(1)?;
        // A browser repeats its sign-in on any page's behalf, so that must never allow a change.
        self.grant_of(password).map(|grant| Grant { write: false, ..grant })
    }

    /// With no tokens, keeps out foreign web pages, even those whose name resolves to loopback.
    fn check_origin(&self, request: &Request) -> Reply<()> {
        let host = text(request, header::HOST.as_str()).unwrap_or_default();
        if !self.any_host && !is_loopback(host) {
            return Err(forbidden(
                "with no tokens set, the service answers only as localhost or a loopback address",
            ));
        }
        let foreign_origin = request.headers().contains_key(header::ORIGIN) && {
            let origin = text(request, header::ORIGIN.as_str()).and_then(|o| o.split_once("://"));
            origin.is_none_or(|(_, origin)| !origin.eq_ignore_ascii_case(host))
        };
        let foreign_fetch =
            matches!(text(request, "sec-fetch-site"), Some("cross-site" | "same-site"))
                && text(request, "sec-fetch-dest") != Some("document");
        if foreign_origin || foreign_fetch {
            return Err(forbidden("pages from other sites cannot use this service"));
        }
        Ok(())
    }
}

fn text<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name)?.to_str().ok()
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

/// Whether a route says nothing about anyone's data, and so needs no token.
pub(super) fn is_public(route: &str) -> bool {
    ["/healthz", "/readyz", "/openapi.json", "/docs"].contains(&route)
        || route.starts_with("/docs/")
}

pub(super) async fn guard(
    State(service): State<Arc<Service>>,
    names: Reply<Names>,
    mut request: Request,
    next: Next,
) -> Reply {
    let access = &service.access;
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let grant = if !access.has_tokens() {
        access.check_origin(&request)?;
        Grant { write: true, prefix: "".into() }
    } else if is_public(route) {
        return Ok(next.run(request).await);
    } else {
        let Some(grant) = access.authenticate(&request) else { return Ok(challenge(&request)) };
        grant
    };
    if !(grant.write || request.method().is_safe() || route == "/v1/assimilate") {
        return Err(forbidden("this changes data, which takes a bearer token that may write"));
    }
    if route.contains("{session}") {
        grant.check_session(&names?.session)?;
    }
    request.extensions_mut().insert(grant);
    Ok(next.run(request).await)
}

/// Asks a browser to show its sign-in, and any other client for a bearer token.
fn challenge(request: &Request) -> Response {
    let browser = text(request, header::ACCEPT.as_str()).is_some_and(|a| a.contains("text/html"));
    let (scheme, detail) = match browser {
        true => (r#"Basic realm="assimilo""#, "sign in with any name, and a token as password"),
        false => ("Bearer", "send a valid token in the header `Authorization: Bearer TOKEN`"),
    };
    let problem = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail);
    ([(header::WWW_AUTHENTICATE, HeaderValue::from_static(scheme))], problem).into_response()
}
