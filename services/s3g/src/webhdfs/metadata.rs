//! The operations that describe a path or the server, and those that would change what only HDFS stores.

use http::StatusCode;
use serde_json::json;

use super::exception::{Class, Result};
use super::json::{self, BLOCK_BYTES};
use super::path::Path;
use super::request::Request;
use super::session::Session;
use crate::protocol::reply::{self, Reply};

pub async fn status(session: &Session, path: &Path) -> Result<Reply> {
    let status = session.status(path).await?;
    Ok(json::reply(&json!({ "FileStatus": status.entry.file_status("", &status.owner) })))
}

pub fn home_directory(session: &Session) -> Reply {
    json::reply(&json!({ "Path": format!("/user/{}", session.signer.user) }))
}

/// Each bucket has a trash of its own, because a rename stays within its bucket.
pub fn trash_root(session: &Session, path: &Path) -> Reply {
    let user = &session.signer.user;
    let root = if path.is_root() { format!("/user/{user}/.Trash") } else { format!("/{}/.Trash/{user}", path.bucket) };
    json::reply(&json!({ "Path": root }))
}

/// These are HDFS's defaults, by which clients size their buffers. The replication is the one that each file reports.
pub fn server_defaults() -> Reply {
    const CRC32C: u8 = 2;
    json::reply(&json!({ "FsServerDefaults": {
        "blockSize": BLOCK_BYTES,
        "bytesPerChecksum": 512,
        "checksumType": CRC32C,
        "encryptDataTransfer": false,
        "fileBufferSize": 4096,
        "keyProviderUri": "",
        "replication": 1,
        "trashInterval": 0,
        "writePacketSize": 65_536,
    }}))
}

/// Returns the file's length, and whether the requested range has any of its bytes. A file is described as one block on
/// no host, because every byte comes through a gateway. A directory has no block.
async fn whole_block(session: &Session, request: &Request) -> Result<(u64, bool)> {
    let offset = request.parameters.number("offset")?.unwrap_or(0);
    let length = session.status(&request.path).await?.entry.length.unwrap_or(0);
    Ok((length, offset < length))
}

pub async fn block_locations(session: &Session, request: &Request) -> Result<Reply> {
    let (length, is_in_range) = whole_block(session, request).await?;
    let block = json!({
        "offset": 0, "length": length, "corrupt": false,
        "cachedHosts": [], "hosts": [], "names": [], "storageIds": [], "storageTypes": [], "topologyPaths": [],
    });
    Ok(json::reply(&json!({ "BlockLocations": { "BlockLocation": Vec::from_iter(is_in_range.then_some(block)) } })))
}

/// The form in which clients before Hadoop 3.4 ask for the locations.
pub async fn located_blocks(session: &Session, request: &Request) -> Result<Reply> {
    let (length, is_in_range) = whole_block(session, request).await?;
    let block = json!({
        "block": { "blockPoolId": "", "blockId": 0, "generationStamp": 0, "numBytes": length },
        "startOffset": 0, "isCorrupt": false, "locations": [], "cachedLocations": [],
    });
    Ok(json::reply(&json!({ "LocatedBlocks": {
        "fileLength": length,
        "isUnderConstruction": false,
        "isLastBlockComplete": true,
        "locatedBlocks": Vec::from_iter(is_in_range.then_some(block)),
    }})))
}

/// The refusal is an `IOException`, after which DistCp goes on without a checksum.
pub async fn checksum(session: &Session, path: &Path) -> Result<Reply> {
    session.file(path).await?;
    Err(Class::Io.because("the store keeps no checksum in the format of HDFS"))
}

/// Changes nothing, as in Hadoop's other object stores. Jobs set the mode of their folders, and would fail if refused.
pub async fn set_permission(session: &Session, path: &Path) -> Result<Reply> {
    session.status(path).await?;
    Ok(reply::empty(StatusCode::OK))
}

/// Answers that nothing was changed. The bucket decides how its files are stored.
pub async fn set_replication(session: &Session, path: &Path) -> Result<Reply> {
    session.status(path).await?;
    Ok(json::boolean(false))
}

pub async fn refuse_change(session: &Session, path: &Path, reason: &str) -> Result<Reply> {
    session.status(path).await?;
    Err(Class::Unsupported.because(format!("{reason}, which cannot be changed")))
}
