//! `ozone snapshot`.

mod copier;
mod object;
mod path;
mod restore;
mod schedule;
mod stored;

use std::io::{self, Write};

use clap::Subcommand;
use ozone_client::Cluster;
use ozone_proto::{Change, DiffEntry, DiffRequest, Snapshot};
use serde_json::{Value, json};

use self::path::{find, prefix_of};
use crate::output::{Output, details, format_cell, table, timestamp};

const FIELDS: &[&str] = &["name", "keys", "bytes", "created", "scheduled", "prefix"];

#[derive(Subcommand)]
pub enum Command {
    /// Take a snapshot. S3 clients read it under .snapshot/NAME/.
    Create { bucket: String, name: String },
    /// List a bucket's snapshots, the oldest first.
    List { bucket: String },
    /// Delete a snapshot, and free the data that only it holds.
    Delete { bucket: String, name: String },
    /// List the keys that differ between two snapshots, one a line.
    Diff { bucket: String, from: String, to: String },
    /// Copy a snapshot's objects back. Objects that the snapshot does not have are left as they are.
    Restore(restore::Args),
    /// Show, set or remove the schedule on which a bucket's snapshots are taken and deleted.
    Schedule(schedule::Args),
}

fn describe(snapshot: Snapshot) -> Value {
    let prefix = prefix_of(&snapshot);
    let Snapshot { name, bucket, key_count, used_bytes, created_at_ms, scheduled, .. } = snapshot;
    let created = timestamp(created_at_ms);
    json!({
        "name": name,
        "bucket": bucket,
        "keys": key_count,
        "bytes": used_bytes,
        "created": created,
        "scheduled": scheduled,
        "prefix": prefix,
    })
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Create { bucket, name } => output
                .show(&describe(cluster.om().create_snapshot(&bucket, &name).await?), |value| details(value, FIELDS)),
            Self::List { bucket } => {
                let list = cluster.om().snapshots(&bucket).await?.into_iter().map(describe).collect();
                output.show(&list, |list| table(list, FIELDS))
            }
            Self::Delete { bucket, name } => {
                cluster.om().delete_snapshot(&bucket, &name).await?;
                let value = json!({"name": name, "bucket": bucket, "deleted": true});
                output.show(&value, |_| format!("Deleted the snapshot {name}."))
            }
            Self::Diff { bucket, from, to } => diff(cluster, bucket, [&from, &to], output).await,
            Self::Schedule(args) => args.run(cluster, output).await,
            Self::Restore(args) => args.run(cluster, output).await,
        }
    }
}

fn diff_line(entry: DiffEntry, as_json: bool) -> String {
    let change = entry.change().name().to_lowercase();
    let renamed_from = (entry.change() == Change::Renamed).then(|| Value::from(entry.renamed_from));
    let key = Value::from(entry.key);
    match (renamed_from, as_json) {
        (Some(from), true) => json!({"key": key, "change": change, "renamed_from": from}).to_string(),
        (None, true) => json!({"key": key, "change": change}).to_string(),
        (Some(from), false) => format!("{change:10}{} -> {}", format_cell("key", &from), format_cell("key", &key)),
        (None, false) => format!("{change:10}{}", format_cell("key", &key)),
    }
}

async fn diff(cluster: &Cluster, bucket: String, names: [&str; 2], output: Output) -> anyhow::Result<()> {
    let snapshots = cluster.om().snapshots(&bucket).await?;
    let [from, to] = names.map(|name| find(&snapshots, &bucket, name).map(|snapshot| snapshot.id));
    let line = |entry| diff_line(entry, output.json) + "\n";
    let mut request = DiffRequest { from: from?, to: to?, bucket, after: String::new() };
    loop {
        let page = cluster.om().diff_snapshots(request.clone()).await?;
        match io::stdout().write_all(page.entries.into_iter().map(line).collect::<String>().as_bytes()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
            written => written?,
        }
        if page.next.is_empty() {
            return Ok(());
        }
        request.after = page.next;
    }
}
