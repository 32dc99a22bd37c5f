//! `ozone admin metadata`. A backup is a line that names the format, a sealed header with its length, and a tar archive.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::Subcommand;
use futures::stream;
use ozone_client::Cluster;
use ozone_core::disk::{create_private, seal, sync_dir, unseal};
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::{BackupHeader, Orphans, Refusal, Role};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::wait_until;
use crate::output::{Output, details, timestamp};

const FORMAT: &[u8; 27] = b"ozone-rs metadata backup 1\n";
const PIECE_BYTES: u64 = 256 << 10;

#[derive(Subcommand)]
pub enum Command {
    /// Write OM's metadata, with its snapshots, to a file. It holds every user's secret keys.
    Backup {
        /// `-` is standard output.
        file: PathBuf,
    },
    /// Form a new OM group from a backup. Every OM must be running on an empty disk.
    Restore {
        /// `-` is standard input.
        file: PathBuf,
    },
    /// Count the data that was written after the backup from which OM was restored.
    Orphans {
        /// Delete it. After that, a later backup can no longer bring it back.
        #[arg(long)]
        delete: bool,
    },
}

async fn copy_backup(cluster: &Cluster, sink: &mut impl Write) -> anyhow::Result<Value> {
    let (mut pieces, mut created, mut bytes) = (cluster.backup().await?, 0, 0);
    while let Some(message) = pieces.message().await.map_err(Refusal::from)? {
        let piece = match message.piece {
            Some(Piece::Backup(header)) => {
                created = header.created_at_ms;
                let sealed = seal(&header);
                [&FORMAT[..], &u16::try_from(sealed.len())?.to_be_bytes(), &sealed].concat()
            }
            Some(Piece::Tar(piece)) => piece,
            _ => bail!("OM sent something other than a backup"),
        };
        sink.write_all(&piece).context("cannot write the backup")?;
        bytes += piece.len();
    }
    sink.flush().context("cannot write the backup")?;
    Ok(json!({"created": timestamp(created), "bytes": bytes}))
}

/// An earlier backup under that name stays until the new one is whole.
async fn back_up(cluster: &Cluster, path: &Path) -> anyhow::Result<Value> {
    let (staged, unwritten) = (path.with_added_extension("new"), || format!("cannot write {}", path.display()));
    ensure!(!path.exists() || path.is_file(), "{} is not a plain file; `-` is standard output", path.display());
    let mut file = create_private(&staged).with_context(unwritten)?;
    let outcome = copy_backup(cluster, &mut file).await.inspect_err(|_| drop(fs::remove_file(&staged)))?;
    let keep = || {
        file.sync_all()?;
        fs::rename(&staged, path)?;
        std::path::absolute(path)?.parent().map_or(Ok(()), sync_dir)
    };
    keep().with_context(unwritten).map(|()| outcome)
}

fn read_header(source: &mut impl Read) -> Option<BackupHeader> {
    let (mut format, mut length) = ([0; FORMAT.len()], [0; 2]);
    source.read_exact(&mut format).and_then(|()| source.read_exact(&mut length)).ok().filter(|()| format == *FORMAT)?;
    let mut sealed = vec![0; u16::from_be_bytes(length).into()];
    source.read_exact(&mut sealed).ok().and_then(|()| unseal(&sealed))
}

async fn restore(cluster: &Cluster, path: &Path) -> anyhow::Result<BackupHeader> {
    let mut source: Box<dyn Read + Send> = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?),
    };
    let header = read_header(&mut source).with_context(|| format!("{} is not a metadata backup", path.display()))?;
    let (outlet, mut inlet) = mpsc::channel(2);
    let reader = std::thread::spawn(move || {
        let mut piece = Vec::new();
        while source.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)? > 0
            && outlet.blocking_send(std::mem::take(&mut piece)).is_ok()
        {}
        io::Result::Ok(())
    });
    let restored = cluster.restore(header.clone(), stream::poll_fn(move |context| inlet.poll_recv(context))).await;
    // To OM, a file that cannot be read looks cut short.
    if let Some(Ok(Err(error))) = (restored.is_err() && reader.is_finished()).then(|| reader.join()) {
        bail!("cannot read {}: {error}", path.display());
    }
    restored?;
    wait_until(async || {
        let status = cluster.status().await;
        let is_whole = status.nodes.iter().all(|node| node.role != Role::Om || node.caught_up);
        if is_whole { Ok(()) } else { Err(status.problems_text()) }
    })
    .await;
    Ok(header)
}

fn describe(orphans: Orphans) -> Value {
    let Orphans { blocks, bytes, containers, unchecked_containers } = orphans;
    json!({"blocks": blocks, "bytes": bytes, "containers": containers, "unchecked_containers": unchecked_containers})
}

fn draw(orphans: &Value) -> String {
    details(orphans, &["blocks", "bytes", "containers", "unchecked_containers"])
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Backup { file } if file == Path::new("-") => copy_backup(cluster, &mut io::stdout()).await.map(drop),
            Self::Backup { file } => {
                output.show(&back_up(cluster, &file).await?, |value| details(value, &["created", "bytes"]))
            }
            Self::Restore { file } => {
                let created = timestamp(restore(cluster, &file).await?.created_at_ms);
                let later =
                    cluster.om().orphans(false).await.context("OM is restored, but its orphans are not counted")?;
                output.show(&json!({"created": created, "written_after": describe(later)}), |value| {
                    format!(
                        "Restored the metadata of {created}. Written after that, and kept without a key:\n\n{}\n\n\
                         `admin metadata orphans --delete` frees it.\n\
                         `debug missing-keys` names the restored keys whose data was deleted since.",
                        draw(&value["written_after"])
                    )
                })
            }
            Self::Orphans { delete } => {
                let mut value = describe(cluster.om().orphans(delete).await?);
                value["deleted"] = json!(delete);
                output.show(&value, |value| format!("{}{}", if delete { "Deleting:\n" } else { "" }, draw(value)))
            }
        }
    }
}
