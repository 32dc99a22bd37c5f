//! The `ozone` binary: every role, a local cluster, and the admin commands.

mod admin;
mod connect;
mod debug;
mod exit;
mod fs;
mod import;
mod local;
mod master_key_file;
mod output;
mod roles;
mod s3_access;
mod secrets;
mod version;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::connect::ClusterArgs;
use crate::exit::ExitError;
use crate::output::Output;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An S3 object store with Apache Ozone's architecture.
#[derive(Parser)]
#[command(name = "ozone", version)]
struct Cli {
    /// The folder of a local cluster. In a pod, the environment names the cluster instead.
    #[arg(long, global = true, value_name = "DIR", env = "OZONE_CLUSTER")]
    cluster: Option<PathBuf>,
    /// Print JSON in place of a table.
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine.
    #[command(subcommand)]
    Local(local::Command),
    /// Inspect and repair the cluster.
    #[command(subcommand)]
    Admin(admin::Command),
    /// Manage S3 users.
    #[command(subcommand)]
    User(admin::users::Command),
    /// Manage groups of users.
    #[command(subcommand)]
    Group(admin::groups::Command),
    /// Manage the OpenID Connect providers whose tokens get temporary keys.
    #[command(subcommand)]
    Issuer(admin::issuers::Command),
    /// Manage buckets.
    #[command(subcommand)]
    Bucket(admin::buckets::Command),
    /// Inspect keys and their versions.
    #[command(subcommand)]
    Key(admin::keys::Command),
    /// Take, list, compare, restore and delete snapshots of a bucket.
    #[command(subcommand)]
    Snapshot(admin::snapshots::Command),
    /// Work with the files and directories of a bucket, signed as a user.
    Fs(Box<fs::Args>),
    /// Copy buckets from another S3 store, with their versions and settings. A second run copies only what has changed.
    Import(Box<import::Args>),
    /// Show the versions of this build.
    Version(version::Args),
    /// Print the script with which a shell completes these commands.
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Find out which objects have lost data.
    #[command(subcommand)]
    Debug(debug::Command),
    #[command(flatten)]
    Role(Box<roles::Command>),
}

async fn run(cli: Cli) -> anyhow::Result<()> {
    let output = Output { json: cli.json };
    let dir = cli.cluster.as_deref();
    let cluster = || ClusterArgs::connect(dir);
    match cli.command {
        Command::Local(command) => command.run(dir, output).await,
        Command::Admin(admin::Command::Metadata(command)) => match command.offline() {
            Some(command) => command.run(output),
            None => command.run(&cluster().await?, output).await,
        },
        Command::Admin(command) => command.run(&cluster().await?, dir, output).await,
        Command::User(command) => command.run(&cluster().await?, output).await,
        Command::Group(command) => command.run(&cluster().await?, output).await,
        Command::Issuer(command) => command.run(&cluster().await?, output).await,
        Command::Bucket(command) => command.run(&cluster().await?, output).await,
        Command::Key(command) => command.run(&cluster().await?, output).await,
        Command::Snapshot(command) => command.run(&cluster().await?, output).await,
        Command::Fs(args) => args.run(dir, output).await,
        Command::Import(args) => args.run(dir, output).await,
        Command::Version(args) => args.run(output),
        Command::Completions { shell } => {
            // The script is buffered, because `generate` would panic if it wrote to a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ozone", &mut script);
            output::print(&String::from_utf8(script)?)
        }
        Command::Debug(command) => command.run(dir, output).await,
        Command::Role(command) => command.run().await,
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli));
        // Exiting while RocksDB's background threads run could crash them. Shutting down closes the databases first.
        runtime.shutdown_timeout(std::time::Duration::from_secs(5));
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::from(match error.downcast_ref() {
        Some(ExitError::Usage(_)) => 2,
        Some(ExitError::DataLost(_)) => 3,
        Some(ExitError::NotCarriedOver(_)) => 4,
        None => 1,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Adds to `found` each name and flag of `command` and its subcommands that the manual does not show. `code` holds
    /// the manual's code spans.
    fn undocumented(command: &clap::Command, path: &str, code: &[&str], found: &mut Vec<String>) {
        let is_shown = |word: &str| code.iter().any(|span| span.split([' ', '[', ']', '\n', '=']).any(|it| it == word));
        let flags = command.get_arguments().filter(|flag| !flag.is_hide_set()).filter_map(clap::Arg::get_long);
        let words = flags.map(|flag| format!("--{flag}")).chain([command.get_name().to_owned()]);
        found.extend(words.filter(|word| !is_shown(word)).map(|word| format!("{path} {word}")));
        for inner in command.get_subcommands() {
            undocumented(inner, &format!("{path} {}", inner.get_name()), code, found);
        }
    }

    #[test]
    fn the_manual_shows_every_command_and_flag() {
        let pages = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs")).unwrap();
        let manual: String = pages.filter_map(|page| std::fs::read_to_string(page.unwrap().path()).ok()).collect();
        let code: Vec<_> = manual.split('`').skip(1).step_by(2).collect();
        let mut found = Vec::new();
        undocumented(&Cli::command(), "ozone", &code, &mut found);
        assert_eq!(found, [""; 0]);
    }
}
