//! `ozone fs`: a bucket as files and directories. It speaks only to a gateway, and signs as a user.

mod access;
mod change;
mod download;
mod folder;
mod get;
mod list;
mod path;
mod put;
mod report;
mod store;
mod token;
mod transfer;
mod upload;

use std::path::Path;

use anyhow::Context;
use clap::Subcommand;
use ozone_core::node::stop_on_signal;

use self::download::Sink;
use self::path::StorePath;
use self::report::Report;
use self::store::Store;
use self::transfer::Transfers;
use self::upload::Uploader;
use crate::exit::ExitError;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    access: access::AccessArgs,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Files(FileCommand),
    /// Print a token with which a WebHDFS client acts as you. It is made from your keys, without a request.
    Token(token::TokenArgs),
}

#[derive(Subcommand)]
enum FileCommand {
    /// List directories and files, or without a path your buckets.
    Ls {
        /// List all that is below them too.
        #[arg(short = 'R', long, short_alias = 'r')]
        recursive: bool,
        #[arg(value_name = "BUCKET/PATH")]
        paths: Vec<StorePath>,
    },
    /// Show the size and the number of files of each entry of a directory, and then their sum.
    Du {
        /// Show only the sum.
        #[arg(short, long)]
        summarize: bool,
        #[arg(required = true, value_name = "BUCKET/PATH")]
        paths: Vec<StorePath>,
    },
    /// Make directories, and those that lead to them.
    Mkdir {
        /// Accept a directory that exists.
        #[arg(short, long)]
        parents: bool,
        #[arg(required = true, value_name = "BUCKET/PATH")]
        paths: Vec<StorePath>,
    },
    /// Rename files and directories, or move them into a directory. No bytes are copied.
    Mv(change::MoveArgs),
    /// Remove files and directories.
    Rm(change::RemoveArgs),
    /// Copy local files and directories into the store.
    Put(put::PutArgs),
    /// Copy files and directories out of the store.
    Get(get::GetArgs),
    /// Write files to standard output.
    Cat {
        #[arg(required = true, value_name = "BUCKET/PATH")]
        paths: Vec<StorePath>,
    },
}

impl Args {
    pub async fn run(self, dir: Option<&Path>, output: Output) -> anyhow::Result<()> {
        let access = self.access.find(dir)?;
        match self.command {
            Command::Token(args) => args.run(&access.credentials, output),
            Command::Files(command) => command.run(&Store::new(access.client()?), output).await,
        }
    }
}

/// Ends the work at SIGINT or SIGTERM by dropping it, so that it removes its partial files.
async fn until_signal(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    stop_on_signal()?.run_until_cancelled(work).await.context("the copy was stopped by a signal")?
}

impl FileCommand {
    async fn run(&self, store: &Store, output: Output) -> anyhow::Result<()> {
        let mut sources = Vec::new();
        let wants_bar = match self {
            Self::Put(args) => !args.transfer.quiet,
            Self::Get(args) => {
                sources = args.sources().map_err(ExitError::Usage)?;
                !args.transfer.quiet && !args.writes_to_stdout()
            }
            _ => false,
        };
        let report = &Report::new(output, wants_bar)?;
        let outcome = match self {
            Self::Ls { recursive, paths } if paths.is_empty() => list::buckets(store, report, *recursive).await,
            Self::Ls { recursive, paths } => {
                report.for_each(paths, async |path| list::list(store, report, path, *recursive).await).await
            }
            Self::Du { summarize, paths } => {
                report.for_each(paths, async |path| list::usage(store, report, path, *summarize).await).await
            }
            Self::Mkdir { parents, paths } => {
                report.for_each(paths, async |path| change::make_directory(store, report, path, *parents).await).await
            }
            Self::Mv(args) => args.run(store, report).await,
            Self::Rm(args) => args.run(store, report).await,
            Self::Put(args) => {
                let uploader = Uploader::new(Transfers::new(store, report, &args.transfer), args.existing.no_clobber);
                let outcome = until_signal(args.run(&uploader)).await;
                uploader.abort_unfinished().await;
                outcome
            }
            Self::Get(args) => until_signal(args.run(&Transfers::new(store, report, &args.transfer), &sources)).await,
            Self::Cat { paths } => get::concatenate(&Transfers::in_order(store, report), paths, Sink::Stdout).await,
        };
        report.finish(outcome)
    }
}
