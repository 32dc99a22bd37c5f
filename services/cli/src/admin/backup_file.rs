//! The file format of a metadata backup. Format 1 is a line that names the format, the header's length in two bytes,
//! the header with its CRC32C, and OM's tar archive.
//!
//! Format 2 adds SCM's archive before OM's. That archive is split into pieces, each preceded by its length in four
//! bytes, and ends with an empty piece.
//!
//! Format 3 is an encryption of the attached files and of one of these formats. `metadata` has it.

use std::io::{self, Read, Write};

use anyhow::{Context, anyhow, ensure};
use futures::{Stream, StreamExt, TryStreamExt};
use ozone_client::Cluster;
use ozone_core::disk::{decode_checked, encode_checked};
use ozone_core::limits::MAX_MESSAGE_BYTES;
use ozone_core::version::{Feature, Version};
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::{BackupHeader, Refusal, Role};

const OM_ONLY: &[u8; 27] = b"ozone-rs metadata backup 1\n";
const WITH_SCM: &[u8; 27] = b"ozone-rs metadata backup 2\n";
const PIECE_BYTES: u64 = 256 << 10;

type ArchivePiece = anyhow::Result<Vec<u8>>;

/// What the start of a backup file says about the backup.
pub struct Contents {
    pub header: BackupHeader,
    pub has_scm: bool,
}

/// Whether the backup may use format 2, which includes SCM. Older software cannot read that format, so it is used only
/// after the upgrade is finalized and a rollback is impossible.
async fn can_include_scm(cluster: &Cluster) -> bool {
    let answers = cluster.scm().members().await;
    let leader = answers.into_iter().filter_map(|(_, answer)| answer.ok()).find(|status| status.leader);
    let Some(versions) = leader.and_then(|status| status.versions) else {
        eprintln!("SCM has no leader, so this backup holds OM's metadata only.");
        return false;
    };
    Feature::SCM_RECOVERY.is_on(Version(versions.apparent))
}

/// Asks a group for its backup. Returns the header, and the stream of the archive's pieces.
async fn start(
    cluster: &Cluster,
    role: Role,
) -> anyhow::Result<(BackupHeader, impl Stream<Item = ArchivePiece> + use<>)> {
    let unexpected = move || anyhow!("{} sent something other than a backup", role.name().to_uppercase());
    let mut messages = cluster.backup(role).await?;
    let Some(Piece::Backup(header)) = messages.message().await.map_err(Refusal::from)?.and_then(|first| first.piece)
    else {
        return Err(unexpected());
    };
    let pieces = messages.map(move |message| match message.map_err(Refusal::from)?.piece {
        Some(Piece::Tar(piece)) => Ok(piece),
        _ => Err(unexpected()),
    });
    Ok((header, pieces))
}

fn write_parts(sink: &mut impl Write, parts: &[&[u8]]) -> anyhow::Result<()> {
    parts.iter().try_for_each(|part| sink.write_all(part)).context("cannot write the backup")
}

/// Streams a backup of the cluster into the sink that `open` makes, and returns that sink. `before_om` runs just before
/// OM takes its checkpoint.
pub async fn write<W: Write>(
    cluster: &Cluster,
    mut before_om: impl AsyncFnMut() -> anyhow::Result<()>,
    open: impl FnOnce(&BackupHeader) -> anyhow::Result<W>,
) -> anyhow::Result<(Contents, W)> {
    let has_scm = can_include_scm(cluster).await;
    if !has_scm {
        before_om().await?;
    }
    let master_key_id = cluster.om().keyring().await?.key_id;
    let (header, mut pieces) = start(cluster, if has_scm { Role::Scm } else { Role::Om }).await?;
    let header = BackupHeader { master_key_id, ..header };
    let mut sink = open(&header)?;
    let header_bytes = encode_checked(&header);
    let format = if has_scm { WITH_SCM } else { OM_ONLY };
    write_parts(&mut sink, &[format, &u16::try_from(header_bytes.len())?.to_be_bytes(), &header_bytes])?;
    if has_scm {
        while let Some(piece) = pieces.try_next().await? {
            if !piece.is_empty() {
                write_parts(&mut sink, &[&u32::try_from(piece.len())?.to_be_bytes(), &piece])?;
            }
        }
        write_parts(&mut sink, &[&0u32.to_be_bytes()])?;
        before_om().await?;
        pieces = start(cluster, Role::Om).await?.1;
    }
    while let Some(piece) = pieces.try_next().await? {
        write_parts(&mut sink, &[&piece])?;
    }
    // No master key is used twice, so the same id before and after shows which key OM's checkpoint needs.
    let is_same_key = cluster.om().keyring().await?.key_id == header.master_key_id;
    ensure!(is_same_key, "the master key changed during the backup; take it again");
    sink.flush().context("cannot write the backup")?;
    Ok((Contents { header, has_scm }, sink))
}

/// Reads the format line and the header. Returns `None` if `source` does not start with a valid pair of them.
pub fn read_contents(source: &mut impl Read) -> Option<Contents> {
    let mut format = [0; OM_ONLY.len()];
    source.read_exact(&mut format).ok().filter(|()| [OM_ONLY, WITH_SCM].contains(&&format))?;
    let mut length = [0; 2];
    source.read_exact(&mut length).ok()?;
    let mut header_bytes = vec![0; u16::from_be_bytes(length).into()];
    source.read_exact(&mut header_bytes).ok()?;
    Some(Contents { header: decode_checked(&header_bytes)?, has_scm: format == *WITH_SCM })
}

/// Reads the next piece of this role's archive. An empty piece marks the archive's end.
pub fn read_piece(source: &mut impl Read, role: Role) -> io::Result<Vec<u8>> {
    let mut piece = Vec::new();
    if role == Role::Om {
        source.take(PIECE_BYTES).read_to_end(&mut piece)?;
        return Ok(piece);
    }
    let cut_short = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("it is cut short"),
        _ => error,
    };
    let mut length = [0; 4];
    source.read_exact(&mut length).map_err(cut_short)?;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_MESSAGE_BYTES {
        return Err(io::Error::other("it is damaged"));
    }
    piece.resize(length, 0);
    source.read_exact(&mut piece).map_err(cut_short)?;
    Ok(piece)
}
