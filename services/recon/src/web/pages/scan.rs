//! The missing-key scan: its state, its report, and the request for a new one.

use std::io;

use askama::Template;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use futures::{StreamExt, stream};
use ozone_scan::{Finding, Format};
use serde::Serialize;

use crate::scan::report::{Report, Summary};
use crate::scan::status::{Failure, Progress};
use crate::units::{Count, Size, Span, percent, visible, words};
use crate::web::page::{Ask, Page, Pager, Problem, is_api, json};

#[derive(Template, Serialize)]
#[template(path = "scan.html")]
pub struct Scan {
    requested: bool,
    running: Option<Progress>,
    failure: Option<Failure>,
    last: Option<Summary>,
    keys: Vec<Finding>,
    #[serde(flatten)]
    pager: Pager,
    #[serde(skip)]
    interval: Span,
}

impl Scan {
    fn is_busy(&self) -> bool {
        self.requested || self.running.is_some() || (self.last.is_none() && self.failure.is_none())
    }
}

impl Page for Scan {
    fn title(&self) -> String {
        "Key scan".to_owned()
    }

    /// Slowly under a list, which someone may be reading.
    fn refresh(&self) -> Option<String> {
        let long = self.running.is_some_and(|running| running.expected_keys > 100_000) && !self.keys.is_empty();
        (self.is_busy() && self.pager.first_link.is_none()).then(|| if long { "30" } else { "2" }.to_owned())
    }
}

/// The cursor names its report, so that no list is made of two scans' rows.
async fn rows(ask: &Ask, report: &Report) -> Result<(Vec<Finding>, Option<String>), Problem> {
    let id = report.summary.finished_at.0.to_string();
    let offset = match ask.query.get("after") {
        "" => 0,
        after => match after.split_once('-').ok_or_else(Problem::bad_cursor)? {
            (of, offset) if of == id => offset.parse().map_err(|_| Problem::bad_cursor())?,
            _ => {
                return Err(Problem::new(
                    StatusCode::GONE,
                    "A later scan has replaced that report. Start from its first page.",
                ));
            }
        },
    };
    match report.rows(offset, ask.limit()?).await {
        Ok((rows, next)) => Ok((rows, next.map(|offset| format!("{id}-{offset}")))),
        Err(error) if error.kind() == io::ErrorKind::InvalidInput && offset > 0 => Err(Problem::bad_cursor()),
        Err(error) => {
            ask.recon().knowledge.lock().scans.requested = true;
            let text = format!("Recon cannot read its report, and makes a new one: {error}.");
            Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, text))
        }
    }
}

pub async fn show(ask: Ask) -> Result<Scan, Problem> {
    let scans = ask.recon().known().scans;
    let (keys, next) = match &scans.last {
        Some(report) => rows(&ask, report).await?,
        None => Default::default(),
    };
    Ok(Scan {
        last: scans.summary(),
        requested: scans.requested,
        running: scans.running,
        failure: scans.failure,
        keys,
        pager: ask.pager(next),
        interval: Span(ask.recon().node.settings.recon_scan_interval),
    })
}

pub async fn request(ask: Ask) -> Response {
    ask.recon().knowledge.lock().scans.requested = true;
    match is_api(&ask.path) {
        true => json(StatusCode::ACCEPTED, &serde_json::json!({"requested": true})),
        false => Redirect::to("/scan").into_response(),
    }
}

/// A failure on the way cuts the connection, so that the client cannot take a part for the whole.
pub async fn download(ask: Ask) -> Response {
    let Some(report) = ask.recon().known().scans.last else {
        return ask.refuse(Problem::not_found("No scan has finished yet."));
    };
    let (format, kind, extension) = match ask.path.ends_with(".csv") {
        true => (Format::Csv, "text/csv; charset=utf-8", "csv"),
        false => (Format::JsonLines, "application/jsonl", "jsonl"),
    };
    let disposition =
        format!("attachment; filename=\"missing-keys-{}.{extension}\"", &report.summary.finished_at.exact()[..10]);
    let pages = stream::try_unfold((report, Some(0)), move |(report, offset)| async move {
        let Some(offset) = offset else { return io::Result::Ok(None) };
        let (rows, next) = report.rows(offset, usize::MAX).await?;
        Ok(Some((rows.iter().map(|row| format.row(row)).collect::<String>(), (report, next))))
    });
    let body = Body::from_stream(stream::iter([Ok(format.header())]).chain(pages));
    ([(header::CONTENT_TYPE, kind), (header::CONTENT_DISPOSITION, disposition.as_str())], body).into_response()
}
