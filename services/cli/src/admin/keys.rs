//! `ozone key`.

use std::collections::hash_map::{Entry, HashMap};

use anyhow::{bail, ensure};
use clap::Subcommand;
use ozone_client::{Cluster, Om};
use ozone_core::ids::ContainerId;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::version::Feature;
use ozone_proto::{
    Block, Key, LegalHold, ListRequest, ListedVersion, NodeHealth, Refusal, Target, is_version_id, required,
};
use serde_json::{Value, json};

use super::{as_admin, encryption_name};
use crate::exit::ExitError;
use crate::output::{Output, details, format_cell, print, table, text_or_null, timestamp};

const FIELDS: &[&str] = &["bucket", "key", "size", "etag", "modified", "storage_class", "encryption"];
/// These fields are printed for people only if they have a value.
const OPTIONAL_FIELDS: &[&str] =
    &["kms_key", "version_id", "retention_mode", "retain_until", "legal_hold", "expires", "expiry_rule"];

#[derive(Subcommand)]
pub enum Command {
    /// Show a key's class, lock and encryption, its blocks, and the datanodes that hold their containers.
    Info {
        #[arg(value_name = "BUCKET/KEY")]
        path: String,
        /// Show this version, and not the current one.
        #[arg(long, value_name = "ID", value_parser = parse_version_id)]
        version_id: Option<String>,
    },
    /// List a key's versions and delete markers, the newest first, one a line.
    Versions {
        #[arg(value_name = "BUCKET/KEY")]
        path: String,
    },
}

fn parse_version_id(text: &str) -> Result<String, &'static str> {
    is_version_id(text).then(|| text.to_owned()).ok_or("it takes `null`, or 32 hex digits in lower case")
}

fn split_path(path: &str) -> Result<(&str, &str), ExitError> {
    path.split_once('/').ok_or_else(|| ExitError::Usage(format!("{path:?} is not of the form BUCKET/KEY")))
}

fn class_name(stored: &str) -> &str {
    if stored.is_empty() { "STANDARD" } else { stored }
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Info { path, version_id } => info(cluster, &path, version_id, output).await,
            Self::Versions { path } => versions(cluster.om(), &path, output).await,
        }
    }
}

async fn info(cluster: &Cluster, path: &str, version_id: Option<String>, output: Output) -> anyhow::Result<()> {
    let (bucket, name) = split_path(path)?;
    if version_id.is_some() {
        cluster.om().require(Feature::VERSIONING).await?;
    }
    let target = Target { version_id: version_id.unwrap_or_default(), ..as_admin(bucket, name) };
    let Key { modified_at_ms, content, attributes, version_id, expiry, .. } = match cluster.om().key(target).await {
        Err(refusal) if refusal.marker.is_some() => {
            bail!("{refusal}: it has a delete marker; `ozone key versions` lists its versions")
        }
        found => found?,
    };
    let content = required(content, "content")?;
    let attributes = attributes.unwrap_or_default();
    // OM also sends the object's data keys. Only the kind and the name of a named key are taken from its answer.
    let encryption = attributes.encryption.as_ref();
    let legal_hold = attributes.legal_hold();
    let value = json!({
        "bucket": bucket,
        "key": name,
        "size": content.size,
        "etag": content.etag,
        "modified": timestamp(modified_at_ms),
        "version_id": text_or_null(&version_id),
        "storage_class": class_name(&attributes.storage_class),
        "encryption": encryption.and_then(|encryption| encryption_name(encryption.kind())),
        "kms_key": encryption.map(|encryption| text_or_null(&encryption.kms_key)),
        "retention_mode": attributes.retention.map(|retention| retention.mode().name()),
        "retain_until": attributes.retention.map(|retention| timestamp(retention.until_ms)),
        "legal_hold": (legal_hold != LegalHold::Unset).then_some(legal_hold == LegalHold::On),
        "expires": expiry.as_ref().map(|expiry| timestamp(expiry.at_ms)),
        "expiry_rule": expiry.as_ref().map(|expiry| &expiry.rule_id),
        "blocks": describe_blocks(cluster, content.blocks).await?,
    });
    output.show(&value, |value| {
        let optional = OPTIONAL_FIELDS.iter().filter(|field| !value[**field].is_null());
        let fields: Vec<_> = FIELDS.iter().chain(optional).copied().collect();
        let blocks = table(&value["blocks"], &["container", "local_id", "length", "replication", "nodes"]);
        format!("{}\n\n{blocks}", details(value, &fields))
    })
}

async fn describe_blocks(cluster: &Cluster, stored: Vec<Block>) -> Result<Vec<Value>, Refusal> {
    let mut nodes_by_container = HashMap::<u64, Value>::new();
    let mut blocks = Vec::new();
    for block @ Block { container, local_id, length, .. } in stored {
        if let Entry::Vacant(unknown) = nodes_by_container.entry(container) {
            let replicas = cluster.scm().container_info(ContainerId(container)).await?.replicas.into_iter();
            unknown.insert(
                replicas
                    .filter(|replica| replica.node_health() != NodeHealth::Dead)
                    .map(|replica| replica.node)
                    .collect(),
            );
        }
        blocks.push(json!({
            "container": container,
            "local_id": local_id,
            "length": length,
            "slice": block.slice.map(|slice| json!({"offset": slice.offset, "length": slice.length})),
            "replication": block.code().name(),
            "nodes": nodes_by_container.get(&container),
        }));
    }
    Ok(blocks)
}

fn describe_version(listed: ListedVersion) -> Result<Value, Refusal> {
    let ListedVersion { key, version_id, is_latest, is_delete_marker } = listed;
    let summary = required(required(key, "key")?.summary, "summary")?;
    let content = summary.content.filter(|_| !is_delete_marker);
    Ok(json!({
        "version_id": version_id,
        "latest": is_latest,
        "delete_marker": is_delete_marker,
        "modified": humantime::format_rfc3339_millis(ozone_core::clock::time_of(summary.modified_at_ms)).to_string(),
        "size": content.as_ref().map(|content| content.size),
        "etag": content.as_ref().map(|content| &content.etag),
        "storage_class": (!is_delete_marker).then(|| class_name(&summary.storage_class)),
    }))
}

/// Rows are printed page by page, so the columns have fixed widths.
fn version_line([id, modified, latest, size, class]: [&str; 5]) -> String {
    format!("{id:32}  {modified:24}  {latest:6}  {size:13}  {class}")
}

fn version_row(version: &Value) -> String {
    let [id, modified, latest, size, class] =
        ["version_id", "modified", "latest", "size", "storage_class"].map(|field| format_cell(field, &version[field]));
    let size = if version["delete_marker"] == true { "delete marker" } else { &size };
    version_line([&id, &modified, &latest, size, &class])
}

async fn versions(om: &Om, path: &str, output: Output) -> anyhow::Result<()> {
    let (bucket, name) = split_path(path)?;
    om.require(Feature::VERSIONING).await?;
    let target = Some(as_admin(bucket, ""));
    let mut request = ListRequest { target, prefix: name.to_owned(), limit: MAX_PAGE_ENTRIES, ..Default::default() };
    loop {
        let page = om.list_versions(request.clone()).await?;
        let is_first_page = request.after.is_empty();
        // The key sorts before all others that start with it.
        let is_of_key = |listed: &ListedVersion| listed.key.as_ref().is_some_and(|listed| listed.key == name);
        let mut lines = Vec::new();
        for listed in page.versions.into_iter().take_while(is_of_key) {
            let version = describe_version(listed)?;
            lines.push(if output.json { version.to_string() } else { version_row(&version) });
        }
        ensure!(!is_first_page || !lines.is_empty(), "the bucket {bucket} has no version of {name:?}");
        if is_first_page && !output.json {
            print(&version_line(["VERSION ID", "MODIFIED", "LATEST", "SIZE", "STORAGE CLASS"]))?;
        }
        lines.iter().try_for_each(|line| print(line))?;
        if !page.truncated || page.last != name {
            return Ok(());
        }
        (request.after, request.after_version_id) = (page.last, page.last_version_id);
    }
}
