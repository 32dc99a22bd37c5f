//! What all pages share: parsing the request, paging, errors, and rendering as HTML or JSON. Both forms are rendered
//! from the same value, so they cannot disagree.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::Router;
use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{Reason, Refusal};
use serde::Serialize;

use super::Console;
use crate::cluster::refusals::explain;
use crate::state::Recon;
use crate::verdict::Level;

const API: &str = "/api/v1";
const DEFAULT_ROWS: usize = 100;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);
const TABS: [(&str, &str); 5] = [
    ("/", "Overview"),
    ("/nodes", "Nodes"),
    ("/containers", "Containers"),
    ("/buckets", "Buckets"),
    ("/scan", "Key scan"),
];

pub fn is_api(path: &str) -> bool {
    path.starts_with("/api/")
}

fn api_path(page: &str) -> String {
    format!("{API}{}", if page == "/" { "/overview" } else { page })
}

/// The content of a console page, which can be rendered as HTML or serialized as JSON.
pub trait Page: Template + Serialize {
    fn title(&self) -> String;

    /// The `content` of a `<meta http-equiv="refresh">`, for a page that reloads or redirects by itself.
    fn refresh(&self) -> Option<String> {
        None
    }
}

/// Adds console pages to a router.
pub trait PageRouter {
    /// Serves the page at `path`, and its JSON under `/api/v1`.
    fn page<P: Page, F: Future<Output = Result<P, Problem>> + Send + 'static>(
        self,
        path: &str,
        make: fn(PageRequest) -> F,
    ) -> Self;
}

impl PageRouter for Router<Arc<Console>> {
    fn page<P: Page, F: Future<Output = Result<P, Problem>> + Send + 'static>(
        self,
        path: &str,
        make: fn(PageRequest) -> F,
    ) -> Self {
        let handler = get(move |request: PageRequest| async move {
            let timed_out = Problem::new(StatusCode::SERVICE_UNAVAILABLE, "The cluster did not answer in time.");
            match tokio::time::timeout(RESPONSE_TIMEOUT, make(request.clone())).await.unwrap_or(Err(timed_out)) {
                Ok(page) => request.respond(StatusCode::OK, &page),
                Err(problem) => request.respond_with_problem(problem),
            }
        });
        self.route(path, handler.clone()).route(&api_path(path), handler)
    }
}

/// The URL-encoded fields of a query string or a form.
#[derive(Clone, Default)]
pub struct UrlFields(BTreeMap<String, String>);

impl UrlFields {
    pub fn parse(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().collect())
    }

    /// The field's value, or an empty string if the field is absent.
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// A copy in which the field is set to `value`, or removed if `value` is `None`.
    pub fn with(&self, name: &str, value: Option<&str>) -> Self {
        let mut fields = self.0.clone();
        match value {
            Some(value) => fields.insert(name.to_owned(), value.to_owned()),
            None => fields.remove(name),
        };
        Self(fields)
    }

    pub fn link(&self, path: &str) -> String {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.0).finish();
        if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
    }
}

/// A request for a page.
#[derive(Clone)]
pub struct PageRequest {
    pub(super) console: Arc<Console>,
    pub path: String,
    /// The variable part of the path: a container's id or a bucket's name.
    pub path_param: String,
    pub query: UrlFields,
}

impl FromRequestParts<Arc<Console>> for PageRequest {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Self, Infallible> {
        let params = RawPathParams::from_request_parts(parts, console).await;
        Ok(Self {
            console: console.clone(),
            path: parts.uri.path().to_owned(),
            path_param: params.iter().flatten().map(|(_, value)| value).collect(),
            query: UrlFields::parse(parts.uri.query().unwrap_or_default().as_bytes()),
        })
    }
}

/// The header, tabs and footer around a page.
#[derive(Template)]
#[template(path = "frame.html")]
struct Frame<'a> {
    title: String,
    refresh: Option<String>,
    level: Level,
    /// Each tab's path and name, and whether it is the current tab.
    tabs: [(&'a str, &'a str, bool); 5],
    json_link: Option<String>,
    /// The page's HTML. It comes from a template, so it is already escaped.
    body: &'a dyn std::fmt::Display,
}

impl PageRequest {
    pub(super) fn recon(&self) -> &Recon {
        &self.console.recon
    }

    pub fn limit(&self) -> Result<usize, Problem> {
        let given = self.query.get("limit");
        let limit = if given.is_empty() { Some(DEFAULT_ROWS) } else { given.parse().ok() };
        let limit = limit.filter(|limit| (1..=MAX_PAGE_ENTRIES as usize).contains(limit));
        limit.ok_or_else(|| Problem::bad_request(format!("`limit` takes a number from 1 to {MAX_PAGE_ENTRIES}.")))
    }

    /// Parses the `after` cursor of a list that is ordered by a numeric id. It is zero on the first page.
    pub fn after_number(&self) -> Result<u64, Problem> {
        let given = self.query.get("after");
        if given.is_empty() { Ok(0) } else { given.parse().map_err(|_| Problem::bad_cursor()) }
    }

    pub fn pager(&self, next: Option<impl ToString>) -> Pager {
        let next = next.map(|next| next.to_string());
        let link = |after| self.query.with("after", after).link(&self.path);
        let first_link = (!self.query.get("after").is_empty()).then(|| link(None));
        Pager { first_link, next_link: next.as_deref().map(|next| link(Some(next))), next }
    }

    fn respond(&self, status: StatusCode, page: &impl Page) -> Response {
        if is_api(&self.path) {
            return json(status, page);
        }
        let section = self.path.split('/').nth(1);
        let frame = Frame {
            title: page.title(),
            refresh: page.refresh(),
            level: self.recon().verdict(&self.recon().current_view()).level,
            tabs: TABS.map(|(path, name)| (path, name, path.strip_prefix('/') == section)),
            json_link: status.is_success().then(|| self.query.link(&api_path(&self.path))),
            body: page,
        };
        html(status, &frame)
    }

    pub fn respond_with_problem(&self, problem: Problem) -> Response {
        self.respond(problem.status, &problem)
    }
}

pub fn html(status: StatusCode, page: &impl Template) -> Response {
    page.render().map(|text| (status, Html(text))).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR).into_response()
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let respond = |text: String| (status, [(header::CONTENT_TYPE, "application/json")], text + "\n");
    serde_json::to_string_pretty(value).map(respond).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR).into_response()
}

/// The cursor and the links that lead from one page of a list to the next and to the first.
#[derive(Template, Serialize)]
#[template(path = "pager.html")]
pub struct Pager {
    /// The cursor to pass as `after` for the next page. `None` on the last page.
    pub next: Option<String>,
    #[serde(skip)]
    pub first_link: Option<String>,
    #[serde(skip)]
    pub next_link: Option<String>,
}

impl Pager {
    /// A `refresh` value that sends the browser on to the next page, if a search found nothing on this one.
    pub fn auto_advance(&self, found: usize) -> Option<String> {
        self.next_link.as_ref().filter(|_| found == 0).map(|link| format!("0; url={link}"))
    }
}

/// An error response, which takes the place of the requested page.
#[derive(Template, Serialize)]
#[template(path = "problem.html")]
pub struct Problem {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: String,
}

impl Problem {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self { status, error: error.into() }
    }

    pub fn not_found(error: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, error)
    }

    pub fn bad_request(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub fn bad_cursor() -> Self {
        Self::bad_request("`after` takes the `next` of an earlier page of this list.")
    }

    pub fn json(&self) -> Response {
        json(self.status, self)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal.reason() {
            Reason::NoSuchContainer | Reason::NoSuchBucket => StatusCode::NOT_FOUND,
            Reason::InvalidArgument => StatusCode::BAD_REQUEST,
            Reason::Unsupported => StatusCode::NOT_IMPLEMENTED,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, explain(&refusal))
    }
}

impl Page for Problem {
    fn title(&self) -> String {
        match self.status {
            StatusCode::NOT_FOUND => "Not found",
            status if status.is_client_error() => "This link does not work",
            _ => "Not available now",
        }
        .to_owned()
    }
}
