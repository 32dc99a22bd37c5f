//! The page of the missing-key scan, and the handlers that request a scan and download its report.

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
use crate::web::page::{Page, PageRequest, Pager, Problem, is_api, json};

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

    /// The first page reloads while a scan is pending or running. It does so less often if the scan is long and there
    /// is a list of keys, which someone may be reading.
    fn refresh(&self) -> Option<String> {
        let long = self.running.is_some_and(|running| running.expected_keys > 100_000) && !self.keys.is_empty();
        (self.is_busy() && self.pager.first_link.is_none()).then(|| if long { "30" } else { "2" }.to_owned())
    }
}

/// Reads one page of the report. The cursor includes the report's finish time, so that paging never mixes the rows of
/// two scans.
async fn rows(request: &PageRequest, report: &Report) -> Result<(Vec<Finding>, Option<String>), Problem> {
    let id = report.summary.finished_at.0.to_string();
    let offset = match request.query.get("after") {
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
    match report.rows(offset, request.limit()?).await {
        Ok((rows, next)) => Ok((rows, next.map(|offset| format!("{id}-{offset}")))),
        Err(error) if error.kind() == io::ErrorKind::InvalidInput && offset > 0 => Err(Problem::bad_cursor()),
        Err(error) => {
            request.recon().view.lock().scans.requested = true;
            let text = format!("Recon cannot read its report, and makes a new one: {error}.");
            Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, text))
        }
    }
}

pub async fn show(request: PageRequest) -> Result<Scan, Problem> {
    let scans = request.recon().current_view().scans;
    let (keys, next) = match &scans.last {
        Some(report) => rows(&request, report).await?,
        None => Default::default(),
    };
    Ok(Scan {
        last: scans.summary(),
        requested: scans.requested,
        running: scans.running,
        failure: scans.failure,
        keys,
        pager: request.pager(next),
        interval: Span(request.recon().node.settings.recon_scan_interval),
    })
}

pub async fn request_scan(request: PageRequest) -> Response {
    request.recon().view.lock().scans.requested = true;
    match is_api(&request.path) {
        true => json(StatusCode::ACCEPTED, &serde_json::json!({"requested": true})),
        false => Redirect::to("/scan").into_response(),
    }
}

/// Streams the last report. A read error aborts the connection, so that a partial download does not look complete.
pub async fn download(request: PageRequest) -> Response {
    let Some(report) = request.recon().current_view().scans.last else {
        return request.respond_with_problem(Problem::not_found("No scan has finished yet."));
    };
    let (format, kind, extension) = match request.path.ends_with(".csv") {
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
