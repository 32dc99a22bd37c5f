//! Streams a checkpoint's files to a member that is too far behind for the log.

use std::io;
use std::path::PathBuf;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use ozone_proto::checkpoint_piece::{Data, File, Header, Piece};
use ozone_proto::{CheckpointPiece, RaftVote};
use tokio::fs;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::state::Checkpoint;

const PIECE_BYTES: u64 = 1 << 20;

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

/// A read error ends the stream early, which the receiver refuses.
pub async fn pieces(
    target: u64,
    vote: RaftVote,
    checkpoint: Checkpoint,
) -> io::Result<impl Stream<Item = CheckpointPiece> + Send + 'static> {
    let (mut files, mut entries) = (Vec::new(), fs::read_dir(checkpoint.path()).await?);
    while let Some(entry) = entries.next_entry().await? {
        files.push(File {
            name: entry.file_name().to_string_lossy().into_owned(),
            length: entry.metadata().await?.len(),
        });
    }
    let header = Piece::Header(Header { target, vote: Some(vote), files: files.clone() });
    // The closure owns the checkpoint, so its folder lives as long as the stream.
    let data = stream::iter(files).flat_map(move |file| read(checkpoint.path().join(file.name)));
    let data = data.scan((), |(), piece| {
        std::future::ready(piece.inspect_err(|error| tracing::warn!(%error, "cannot read a checkpoint")).ok())
    });
    Ok(stream::iter([header]).chain(data).map(|piece| CheckpointPiece { piece: Some(piece) }))
}

fn read(path: PathBuf) -> impl Stream<Item = io::Result<Piece>> {
    let pieces_of = |file: fs::File| {
        stream::try_unfold(file, |mut file| async {
            let mut bytes = Vec::with_capacity(PIECE_BYTES as usize);
            let length = (&mut file).take(PIECE_BYTES).read_to_end(&mut bytes).await?;
            Ok((length > 0).then(|| (Piece::Data(Data { crc32c: crc32c::crc32c(&bytes), bytes: bytes.into() }), file)))
        })
    };
    stream::once(fs::File::open(path)).map_ok(pieces_of).try_flatten()
}

/// Writes the files of `header` into the checkpoint, and syncs them.
pub async fn receive(
    header: &Header,
    mut pieces: impl Stream<Item = io::Result<CheckpointPiece>> + Unpin,
    checkpoint: &Checkpoint,
) -> io::Result<()> {
    fs::create_dir(checkpoint.path()).await?;
    for File { name, length } in &header.files {
        if name.starts_with('.') || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)) {
            return Err(invalid(format!("{name:?} is not the name of a database file")));
        }
        let mut file = fs::File::create_new(checkpoint.path().join(name)).await?;
        let mut left = *length;
        while left > 0 {
            let Some(Piece::Data(data)) = pieces.try_next().await?.and_then(|next| next.piece) else {
                return Err(invalid(format!("the transfer ended inside {name}")));
            };
            if crc32c::crc32c(&data.bytes) != data.crc32c || data.bytes.len() as u64 > left {
                return Err(invalid(format!("a piece of {name} is damaged")));
            }
            file.write_all(&data.bytes).await?;
            left -= data.bytes.len() as u64;
        }
        // Tokio reports the last write's error here, and not in the sync.
        file.flush().await?;
        file.sync_all().await?;
    }
    fs::File::open(checkpoint.path()).await?.sync_all().await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Machine;
    use crate::state::State;

    #[tokio::test]
    async fn a_damaged_short_or_escaping_transfer_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let state = State::open(
            dir.path(),
            Machine { tables: &[], apply: |_, _, _| Ok(Vec::new()), finalization: &[] },
            ozone_core::version::Version::FIRST,
        )
        .unwrap();
        let good = crc32c::crc32c(b"abc");
        let cases = [
            ("a.sst", 3, good, ""),
            ("a.sst", 3, 0, "damaged"),
            ("a.sst", 4, good, "ended"),
            ("../a", 3, good, "name"),
        ];
        for (name, length, crc32c, fault) in cases {
            let header = Header { files: vec![File { name: name.to_owned(), length }], ..Header::default() };
            let piece = CheckpointPiece { piece: Some(Piece::Data(Data { bytes: "abc".into(), crc32c })) };
            match receive(&header, stream::iter([Ok(piece)]), &state.stage().unwrap()).await {
                Ok(()) => assert_eq!(fault, ""),
                Err(error) => assert!(!fault.is_empty() && error.to_string().contains(fault), "{error}"),
            }
        }
    }
}
