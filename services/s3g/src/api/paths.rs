//! The operations that a file system needs and S3 lacks: what a path names, and deleting a directory in one step.

use http::StatusCode;
use ozone_proto::write_request::Operation;
use ozone_proto::{Layout, PathStatus, Remove};

use crate::protocol::dates::iso_time;
use crate::protocol::element::Element;
use crate::protocol::error::{Code, Result, required};
use crate::protocol::operations::REMOVE;
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

pub async fn get(call: &Call) -> Result<Reply> {
    call.gateway.require_directories().await?;
    reply::xml(&describe(call.gateway.om.path(call.target.clone()).await?)?)
}

fn describe(status: PathStatus) -> Result<Element> {
    let layout = match status.layout() {
        Layout::Flat => "flat",
        Layout::Directory => "directory",
    };
    let (kind, size, modified_at_ms, etag) = match status.file {
        Some(file) => {
            let content = required(file.content, "object's content")?;
            ("file", content.size, file.modified_at_ms, Some(reply::quoted(&content.etag)))
        }
        None => ("directory", 0, status.directory_made_at_ms, None),
    };
    // The time has whole seconds, as in a listing.
    let modified = (modified_at_ms > 0).then(|| iso_time(modified_at_ms - modified_at_ms % 1000));
    Ok(Element::new("Path")
        .with_text("Type", Some(kind))
        .with_text("Size", Some(size))
        .with_text("LastModified", modified)
        .with_text("ETag", etag)
        .with_text("Layout", Some(layout)))
}

pub async fn remove(call: &Call) -> Result<Reply> {
    let recursive = match call.query(REMOVE).unwrap_or_default() {
        "" => false,
        "recursive" => true,
        other => {
            let invalid = Code::InvalidArgument.because(format!("{REMOVE} must be empty or recursive"));
            return Err(invalid.with_argument(REMOVE, other));
        }
    };
    if recursive {
        call.audit("recursive");
    }
    call.gateway.require_directories().await?;
    call.write(Operation::Remove(Remove { recursive })).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}
