//! `ozone debug`.

mod checkpoint;
mod missing_keys;
mod report;

use std::path::Path;

use clap::Subcommand;

use crate::output::Output;

#[derive(Subcommand)]
pub enum Command {
    /// List the keys whose data is gone. Exits 3 if there are any, and 1 if it cannot tell.
    MissingKeys(missing_keys::Args),
}

impl Command {
    pub async fn run(self, dir: Option<&Path>, output: Output) -> anyhow::Result<()> {
        let Self::MissingKeys(args) = self;
        args.run(dir, output).await
    }
}
