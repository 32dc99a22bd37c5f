//! Finds the backup that a command names, checks it if it is encrypted, and opens it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::attachments::Attachments;
use super::catalog;
use super::encryption::{self, Decryptor, Key};
use super::location::{self, S3Args, Source};
use crate::admin::backup_file::{self, Contents};

#[derive(clap::Args)]
#[group(id = "source")]
pub struct Args {
    /// The backup file, or `-` for standard input.
    #[arg(required_unless_present = "from", conflicts_with_all = ["from", "backup"])]
    file: Option<PathBuf>,
    /// Take the backup from a folder or an S3 URL that `backup --to` has written to.
    #[arg(long, value_name = "LOCATION", requires = "key_file")]
    from: Option<String>,
    /// The backup's name in the location. The default is the newest.
    #[arg(long, value_name = "NAME")]
    backup: Option<String>,
    /// The file with the passphrase or key of an encrypted backup.
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Accept only a backup of the cluster with this id.
    #[arg(long, value_name = "ID")]
    cluster_id: Option<String>,
    #[command(flatten)]
    s3: S3Args,
}

/// A backup, read up to its first archive.
pub struct OpenBackup {
    pub name: String,
    pub attachments: Attachments,
    pub contents: Contents,
    pub archives: Source,
}

fn open_plain(name: String, mut source: Source) -> anyhow::Result<OpenBackup> {
    let mut start = Vec::new();
    let read = source.by_ref().take(encryption::FORMAT.len() as u64).read_to_end(&mut start);
    read.with_context(|| format!("cannot read {name}"))?;
    ensure!(start != encryption::FORMAT, "{name} is encrypted; give its key with --key-file");
    let mut archives: Source = Box::new(io::Cursor::new(start).chain(source));
    let contents =
        backup_file::read_contents(&mut archives).with_context(|| format!("{name} is not a metadata backup"))?;
    Ok(OpenBackup { name, attachments: Attachments::default(), contents, archives })
}

/// Reads the backup to its end, so that a fault anywhere in it is found before anything changes, and opens it again.
fn open_encrypted(name: String, key: &Key, read: impl Fn() -> io::Result<Source>) -> anyhow::Result<OpenBackup> {
    let check_and_open = || {
        io::copy(&mut Decryptor::new(read()?, key)?, &mut io::sink())?;
        let mut plain = Decryptor::new(read()?, key)?;
        let attachments = Attachments::read(&mut plain)?;
        let contents = backup_file::read_contents(&mut plain).context("its metadata has an unknown format")?;
        anyhow::Ok(OpenBackup { name: name.clone(), attachments, contents, archives: Box::new(plain) })
    };
    check_and_open().with_context(|| format!("cannot use the backup {name}"))
}

impl Args {
    pub fn open(&self) -> anyhow::Result<OpenBackup> {
        let key = self.key_file.as_deref().map(Key::read).transpose()?;
        let path = self.file.as_deref().filter(|path| *path != Path::new("-"));
        let backup = match (&self.from, path, &key) {
            (Some(from), _, Some(key)) => self.open_in_location(from, key)?,
            (_, Some(path), Some(key)) => {
                open_encrypted(path.display().to_string(), key, || Ok(Box::new(File::open(path)?)))?
            }
            (_, Some(path), None) => {
                let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
                open_plain(path.display().to_string(), Box::new(file))?
            }
            (_, None, key) => {
                ensure!(key.is_none(), "an encrypted backup is read twice, so it cannot come from standard input");
                open_plain("-".to_owned(), Box::new(io::stdin()))?
            }
        };
        let found = &backup.contents.header.cluster_id;
        if let Some(wanted) = &self.cluster_id {
            ensure!(found == wanted, "the backup {} is of cluster `{found}`, not `{wanted}`", backup.name);
        }
        Ok(backup)
    }

    fn open_in_location(&self, from: &str, key: &Key) -> anyhow::Result<OpenBackup> {
        let location = location::open(from, &self.s3)?;
        let (names, sizes): (Vec<_>, Vec<_>) = location::backups(&*location)?.into_iter().unzip();
        let chosen = catalog::choose(&names, self.backup.as_deref(), self.cluster_id.as_deref());
        let chosen = chosen.with_context(|| format!("cannot choose a backup in {location}"))?;
        let bytes = names.iter().zip(sizes).find(|(name, _)| *name == chosen).map_or(0, |(_, bytes)| bytes);
        open_encrypted(chosen.to_string(), key, || location.read(&chosen.file(), bytes))
    }
}
