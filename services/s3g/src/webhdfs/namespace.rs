//! Makes directories, renames and deletes, by the rules of HDFS. Each change is one write to OM.

use http::StatusCode;
use http::header::CONTENT_LENGTH;
use ozone_proto::write_request::Operation as Write;
use ozone_proto::{Layout, Remove, Rename, RenameCondition};
use s3s::Body;

use super::exception::{Class, Exception, Result};
use super::json;
use super::path::Path;
use super::request::Request;
use super::session::{Session, Status, already_exists, if_absent};
use crate::api;
use crate::payload::upload::Payload;
use crate::protocol::operations::Operation;
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

const RENAME_OPTIONS: [&str; 3] = ["NONE", "OVERWRITE", "TO_TRASH"];

async fn dispatch(call: Call) -> Result {
    api::dispatch(call, Payload { body: Body::empty(), trailers: None }).await?;
    Ok(())
}

fn not_atomic(what: &str) -> Exception {
    Class::Unsupported
        .because(format!("a flat bucket cannot {what} in one step; use a bucket with the directory layout"))
}

pub async fn mkdirs(session: &Session, path: &Path) -> Result<Reply> {
    match session.find(path).await? {
        Some(status) if status.entry.is_directory() => return Ok(json::boolean(true)),
        Some(_) => return Err(already_exists(path)),
        None if !path.is_in_bucket() => {
            return Err(Class::Io.because(format!("there is no bucket {}; make it through S3 first", path.bucket)));
        }
        None => {}
    }
    let mut call = session.call(Operation::PutObject, path.prefix(), Some(if_absent()))?;
    call.headers.insert(CONTENT_LENGTH, 0.into());
    match dispatch(call).await {
        // Another task has made the directory since the lookup.
        Err(exception) if exception.class == Class::FileAlreadyExists => Ok(json::boolean(true)),
        outcome => outcome.map(|()| json::boolean(true)),
    }
}

pub async fn delete(session: &Session, request: &Request) -> Result<Reply> {
    let path = &request.path;
    let recursive = request.parameters.flag("recursive")?.unwrap_or(false);
    if recursive {
        session.audit("recursive".to_owned());
    }
    let Some(status) = session.find(path).await?.filter(|_| !path.is_root()) else { return Ok(json::boolean(false)) };
    if !path.is_in_bucket() {
        return Err(Class::Io.because(format!("{path} is a bucket, which WebHDFS does not delete")));
    }
    let key = key_of(path, &status);
    let outcome = match status.layout {
        Layout::Directory => {
            let call = session.call(Operation::RemovePath, key, None)?;
            call.write(Write::Remove(Remove { recursive })).await.map(drop).map_err(Exception::from)
        }
        Layout::Flat => {
            if status.entry.is_directory() {
                require_empty(session, path, recursive).await?;
            }
            dispatch(session.call(Operation::DeleteObject, key, None)?).await
        }
    };
    match outcome {
        Err(exception) if exception.class == Class::FileNotFound => Ok(json::boolean(false)),
        outcome => outcome.map(|()| json::boolean(true)),
    }
}

/// Fails if a directory of a flat bucket has any key but its own.
async fn require_empty(session: &Session, path: &Path, recursive: bool) -> Result {
    let prefix = path.prefix();
    let page = session.list(&prefix, "/", String::new(), 2).await?;
    if page.prefixes.is_empty() && page.keys.iter().all(|listed| listed.key == prefix) {
        Ok(())
    } else if recursive {
        Err(not_atomic("delete a directory with its entries"))
    } else {
        Err(Class::NotEmpty.because(path))
    }
}

/// The key by which OM knows a path. That of a directory ends in a slash.
fn key_of(path: &Path, status: &Status) -> String {
    if status.entry.is_directory() { path.prefix() } else { path.key.clone() }
}

/// Hadoop has two renames. That of `FileContext` sends `renameoptions`, and fails with an exception. That of
/// `FileSystem` moves into a directory that exists, and answers `false` if the paths do not allow the rename.
pub async fn rename(session: &Session, request: &Request) -> Result<Reply> {
    let Request { path: source, parameters, .. } = request;
    let destination = parameters.get("destination");
    let target = Path::parse(destination.ok_or_else(|| Class::IllegalArgument.because("RENAME needs a destination"))?)?;
    session.audit(target.to_string());
    if parameters.has("renameoptions") {
        let overwrites = parameters.lists("renameoptions", "OVERWRITE", &RENAME_OPTIONS)?;
        rename_exactly(session, source, &target, overwrites).await?;
        return Ok(reply::empty(StatusCode::OK));
    }
    match rename_or_move_into(session, source, target).await {
        Ok(()) => Ok(json::boolean(true)),
        Err(Exception {
            class: Class::FileAlreadyExists | Class::FileNotFound | Class::Immovable | Class::ParentNotDirectory,
            ..
        }) => Ok(json::boolean(false)),
        Err(exception) => Err(exception),
    }
}

async fn rename_or_move_into(session: &Session, source: &Path, mut target: Path) -> Result {
    let status = movable(session, source, &target).await?;
    if session.find(&target).await?.is_some_and(|found| found.entry.is_directory()) {
        target = target.holding(source);
    }
    if target == *source { Ok(()) } else { commit_rename(session, source, &status, &target, false).await }
}

async fn rename_exactly(session: &Session, source: &Path, target: &Path, overwrites: bool) -> Result {
    let status = movable(session, source, target).await?;
    if target == source || !target.is_in_bucket() {
        return Err(already_exists(target));
    }
    commit_rename(session, source, &status, target, overwrites).await
}

/// Looks up the source of a rename, and checks that the target is in the same bucket.
async fn movable(session: &Session, source: &Path, target: &Path) -> Result<Status> {
    if source.is_root() {
        return Err(Class::Immovable.because("the root cannot be renamed"));
    }
    let status = session.status(source).await?;
    if !source.is_in_bucket() || source.bucket != target.bucket {
        return Err(Class::Io.because(format!("cannot rename {source} to {target}: a rename stays within one bucket")));
    }
    Ok(status)
}

async fn commit_rename(session: &Session, source: &Path, status: &Status, target: &Path, overwrites: bool) -> Result {
    let is_directory = status.entry.is_directory();
    if is_directory && target.key.starts_with(&source.prefix()) {
        return Err(Class::Immovable.because(format!("{source} cannot move into itself")));
    }
    if is_directory && status.layout == Layout::Flat {
        return Err(not_atomic("rename a directory"));
    }
    session.require_parent(target).await?;
    // OM refuses to replace a directory, or a file with a directory. But a flat bucket would keep both under one name.
    if status.layout == Layout::Flat && session.find(target).await?.is_some_and(|found| found.entry.is_directory()) {
        return Err(already_exists(target));
    }
    let only_if_absent = !overwrites || is_directory;
    let absent = || RenameCondition { if_none_match: vec!["*".to_owned()], ..RenameCondition::default() };
    let rename = Rename {
        source: key_of(source, status),
        target_condition: only_if_absent.then(absent),
        keeps_directory: true,
        ..Rename::default()
    };
    let call = session.call(Operation::RenameObject, key_of(target, status), only_if_absent.then(if_absent))?;
    match call.write(Write::Rename(rename)).await.map_err(Exception::from) {
        // The parent was a directory a moment ago, so a file that is in the way is the target itself.
        Err(exception) if matches!(exception.class, Class::FileAlreadyExists | Class::ParentNotDirectory) => {
            Err(already_exists(target))
        }
        outcome => outcome.map(drop),
    }
}
