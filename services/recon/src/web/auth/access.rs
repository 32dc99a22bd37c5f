//! Access control: the middleware in front of every route, and the handlers for logging in and out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use askama::Template;
use axum::Extension;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};

use super::logins::{Denial, FAILURE_WINDOW, Login, SESSION_LIFETIME};
use crate::web::page::{PageRequest, Problem, UrlFields, html, is_api};
use crate::web::{Console, Peer};

const OPEN_PATHS: [&str; 6] = ["/login", "/logout", "/console.css", "/icon.svg", "/livez", "/readyz"];
const MAX_FORM_BYTES: usize = 16 << 10;
const FORM_TIMEOUT: Duration = Duration::from_secs(10);

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::WrongKeys => Self::new(StatusCode::UNAUTHORIZED, "These are not the admin's keys."),
            Denial::TooManyFailures => Self::new(
                StatusCode::TOO_MANY_REQUESTS,
                "Too many wrong keys from this address. Try again in a minute.",
            ),
        }
    }
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // A header that is not valid text must not count as absent, so it becomes a placeholder that no check accepts.
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// Whether a browser sent the request on behalf of another site's page. A request that has neither `Sec-Fetch-Site`
/// nor `Origin` is taken to come from a client that is not a browser.
fn is_cross_origin(headers: &HeaderMap) -> bool {
    match (header_text(headers, "sec-fetch-site"), header_text(headers, "origin")) {
        (Some(site), _) => site != "same-origin" && site != "none",
        (None, Some(origin)) => {
            origin.split_once("://").is_none_or(|(_, host)| Some(host) != header_text(headers, "host"))
        }
        (None, None) => false,
    }
}

/// Whether `path` needs no login. The metrics reveal bucket and node names, so they are open only on loopback.
fn is_open(path: &str, on_loopback: bool) -> bool {
    OPEN_PATHS.contains(&path) || (path == "/metrics" && on_loopback)
}

fn basic_login(headers: &HeaderMap) -> Option<Login> {
    let (scheme, encoded) = header_text(headers, "authorization")?.split_once(' ')?;
    let decoded = BASE64_STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let (access_key, secret_key) = str::from_utf8(&decoded).ok()?.split_once(':')?;
    Some(Login { access_key: access_key.to_owned(), secret_key: secret_key.to_owned() })
}

/// The path to redirect to after a login: `next` if it stays on this site, and otherwise `/`. Browsers treat `//host`
/// and `/\host` as another site, and ignore tab characters in a URL.
fn local_path(next: &str) -> &str {
    let plain = next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if plain && next.starts_with('/') && !next.starts_with("//") { next } else { "/" }
}

impl Console {
    /// Browsers share cookies among all ports of a host, so each cluster needs a cookie name of its own.
    fn cookie_name(&self) -> String {
        format!("ozone-{}", hex::encode(&Sha256::digest(&self.recon.node.cluster_id)[..4]))
    }

    fn session<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let prefix = self.cookie_name() + "=";
        // Another program on the host may have set a cookie that is not text.
        let cookies =
            headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let mut tokens = cookies.filter_map(|cookie| str::from_utf8(cookie).ok()?.trim().strip_prefix(&prefix));
        tokens.find(|token| self.authenticator.has_session(token, Instant::now()))
    }

    fn redirect_with_cookie(&self, headers: &HeaderMap, to: &str, token: &str, lifetime: Duration) -> Response {
        let secure =
            if self.https_only || header_text(headers, "x-forwarded-proto") == Some("https") { "; Secure" } else { "" };
        let name = self.cookie_name();
        let seconds = lifetime.as_secs();
        let cookie = format!("{name}={token}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
        ([(header::SET_COOKIE, cookie)], Redirect::to(to)).into_response()
    }

    fn check(&self, login: &Login, Peer(peer): Peer) -> Result<(), Denial> {
        let outcome = self.authenticator.check(login, peer, Instant::now());
        if outcome == Err(Denial::WrongKeys) {
            tracing::warn!(%peer, "wrong keys for the console");
        }
        outcome
    }
}

/// Requires a session or HTTP Basic credentials. It wraps every route, so a new route is protected by default.
pub async fn guard(
    State(console): State<Arc<Console>>,
    Extension(peer): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    let path = request.uri().path();
    let headers = request.headers();
    if !request.method().is_safe() && is_cross_origin(headers) {
        return Problem::new(StatusCode::FORBIDDEN, "This request comes from another site.").json();
    }
    if is_open(path, console.on_loopback) || console.session(headers).is_some() {
        return next.run(request).await;
    }
    let problem = match basic_login(headers).map(|login| console.check(&login, peer)) {
        Some(Ok(())) => return next.run(request).await,
        Some(Err(denial)) => denial.into(),
        None if is_api(path) || path == "/metrics" => {
            Problem::new(StatusCode::UNAUTHORIZED, "Give the admin's access key and secret key, by HTTP Basic.")
        }
        None => {
            let wanted = request.uri().path_and_query().map(|wanted| wanted.as_str()).filter(|wanted| *wanted != "/");
            return Redirect::to(&UrlFields::default().with("next", wanted).link("/login")).into_response();
        }
    };
    let mut response = problem.json();
    match response.status() {
        StatusCode::TOO_MANY_REQUESTS => {
            response.headers_mut().insert(header::RETRY_AFTER, FAILURE_WINDOW.as_secs().into())
        }
        _ => response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"ozone-rs\"")),
    };
    response
}

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    next: &'a str,
    access_key: &'a str,
    error: &'a str,
}

pub async fn show_login(request: PageRequest) -> Response {
    html(StatusCode::OK, &LoginPage { next: request.query.get("next"), access_key: "", error: "" })
}

pub async fn log_in(
    State(console): State<Arc<Console>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let Ok(Ok(body)) = tokio::time::timeout(FORM_TIMEOUT, to_bytes(body, MAX_FORM_BYTES)).await else {
        let error = "The form was over 16 KiB, or did not arrive in time.";
        return html(StatusCode::BAD_REQUEST, &LoginPage { next: "", access_key: "", error });
    };
    let form = UrlFields::parse(&body);
    let next = local_path(form.get("next"));
    let access_key = form.get("access_key");
    let login = Login { access_key: access_key.to_owned(), secret_key: form.get("secret_key").to_owned() };
    match console.check(&login, peer).map_err(Problem::from) {
        Ok(()) => console.redirect_with_cookie(
            &headers,
            next,
            &console.authenticator.start_session(Instant::now()),
            SESSION_LIFETIME,
        ),
        Err(problem) => html(problem.status, &LoginPage { next, access_key, error: &problem.error }),
    }
}

pub async fn log_out(State(console): State<Arc<Console>>, headers: HeaderMap) -> Response {
    if let Some(token) = console.session(&headers) {
        console.authenticator.end_session(token);
    }
    console.redirect_with_cookie(&headers, "/login", "", Duration::ZERO)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_metrics_are_open_only_on_loopback() {
        assert!(is_open("/metrics", true) && !is_open("/metrics", false) && is_open("/readyz", false));
    }

    #[test]
    fn a_login_leads_only_to_the_console_itself() {
        assert_eq!(local_path("/containers?show=damaged"), "/containers?show=damaged");
        for next in ["", "//example.com", "/\\example.com", "/\t/example.com", "https://example.com", "/\r\nX: y", "/é"]
        {
            assert_eq!(local_path(next), "/", "{next:?}");
        }
    }

    #[test]
    fn a_form_on_another_site_or_another_port_is_cross_origin() {
        for (given, expected) in [
            (vec![], false),
            (vec![("sec-fetch-site", "same-origin"), ("origin", "https://behind.a.proxy")], false),
            (vec![("origin", "http://recon:9888")], false),
            (vec![("sec-fetch-site", "same-site")], true),
            (vec![("sec-fetch-site", "cross-site"), ("origin", "http://recon:9888")], true),
            (vec![("origin", "http://recon:9878")], true),
            (vec![("origin", "null")], true),
        ] {
            let pairs = given.iter().chain(&[("host", "recon:9888")]);
            let headers = pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            assert_eq!(is_cross_origin(&headers), expected, "{given:?}");
        }
    }
}
