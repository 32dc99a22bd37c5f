//! Finds the cluster that a command is about, and the token to show it.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::Parser;
use ozone_client::Cluster;
use ozone_core::members::Members;
use ozone_core::token::{Credential, TokenKeys};
use ozone_proto::Role;

use crate::Exit;
use crate::local::Layout;

/// Long enough for an election.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_SECRET_FILE_BYTES: u64 = 64 << 10;

#[derive(Parser)]
pub struct ClusterArgs {
    /// Every SCM, as NAME=HOST:PORT,...
    #[arg(long, env = "OZONE_SCM")]
    pub scm: Members,
    /// Every OM, as NAME=HOST:PORT,...
    #[arg(long, env = "OZONE_OM")]
    pub om: Members,
    /// The cluster's token keys. For SCM, OM and datanodes.
    #[arg(long, env = "OZONE_TOKEN_KEY_FILE", value_name = "FILE")]
    token_key_file: Option<PathBuf>,
    /// A role token. For gateways and Recon, which must not hold the keys.
    #[arg(long, env = "OZONE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

fn read_secret(path: &Path) -> anyhow::Result<String> {
    let mut text = String::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_SECRET_FILE_BYTES).read_to_string(&mut text));
    read.map(|_| text).with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_keys(path: &Path) -> anyhow::Result<TokenKeys> {
    TokenKeys::parse(&read_secret(path)?).with_context(|| format!("cannot use {}", path.display()))
}

impl ClusterArgs {
    pub fn keys(&self) -> anyhow::Result<TokenKeys> {
        let missing = || Exit::Usage("give the token keys with --token-key-file or OZONE_TOKEN_KEY_FILE".to_owned());
        read_keys(self.token_key_file.as_ref().ok_or_else(missing)?)
    }

    pub fn token(&self) -> anyhow::Result<Credential> {
        let missing = || Exit::Usage("give a role token with --token-file or OZONE_TOKEN_FILE".to_owned());
        Ok(Credential::given(&read_secret(self.token_file.as_ref().ok_or_else(missing)?)?))
    }

    /// As an admin: to the local cluster in `dir`, or else to the one that the environment names.
    pub fn connect(dir: Option<&Path>) -> anyhow::Result<Cluster> {
        let cluster = match dir {
            Some(dir) => Layout::load(dir)?.connect()?,
            None if std::env::var_os("OZONE_SCM").is_none() => {
                return Err(Exit::Usage(
                    "name a local cluster with --cluster DIR, or run this in one of a cluster's pods".to_owned(),
                )
                .into());
            }
            None => {
                let args = Self::try_parse_from(["ozone"]).map_err(|error| Exit::Usage(error.to_string()))?;
                let credential = if args.token_file.is_some() {
                    args.token()?
                } else {
                    Credential::minted(args.keys()?, Role::Admin)
                };
                Cluster::new(args.scm, args.om, credential)
            }
        };
        Ok(cluster.with_patience(PATIENCE))
    }
}
