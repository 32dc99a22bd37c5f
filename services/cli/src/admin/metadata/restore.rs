//! `ozone admin metadata restore`.

use std::io;

use anyhow::{Context, ensure};
use futures::stream;
use ozone_client::Cluster;
use ozone_proto::{BackupHeader, Role};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::location::Source;
use super::orphans::{ORPHAN_FIELDS, describe};
use super::source::OpenBackup;
use crate::admin::{backup_file, scm, wait_until};
use crate::output::{details, format_cell, timestamp};

/// Sends one role's archive to the first member of its group. Returns `source`, positioned at the archive's end.
async fn send_archive(
    cluster: &Cluster,
    role: Role,
    header: &BackupHeader,
    mut source: Source,
) -> anyhow::Result<Source> {
    let (sender, mut receiver) = mpsc::channel(2);
    let reader = std::thread::spawn(move || {
        loop {
            let piece = backup_file::read_piece(&mut source, role)?;
            if piece.is_empty() || sender.blocking_send(piece).is_err() {
                return io::Result::Ok(source);
            }
        }
    });
    let restored =
        cluster.restore(role, header.clone(), stream::poll_fn(move |context| receiver.poll_recv(context))).await;
    // If the restore was refused, the thread may be blocked on standard input, so it is joined only if it has ended.
    let read = (restored.is_ok() || reader.is_finished()).then(|| reader.join().ok()).flatten();
    // To the receiving member, a read error looks like a truncated archive. The reading thread's error is more exact,
    // so it is reported first.
    let source = read.transpose().context("cannot use the backup")?;
    restored?;
    source.context("cannot read the backup")
}

/// Fails if an OM lacks the master key of the backup, since it would stop as soon as it was restored.
async fn check_master_key(cluster: &Cluster, header: &BackupHeader) -> anyhow::Result<()> {
    let BackupHeader { master_key_id: id, cluster_id, .. } = header;
    if id.is_empty() {
        return Ok(());
    }
    for (name, answer) in cluster.om().master_keys().await {
        // The restore itself refuses to go on without an answer from every member.
        ensure!(
            answer.ok().is_none_or(|held| held.in_file.contains(id)),
            "the backup of cluster `{cluster_id}` needs the master key {id}, which {name} does not have; nothing was \
             changed. Add that key as the first line of each OM's file; `admin metadata verify --unpack` writes out an attached one"
        );
    }
    Ok(())
}

pub async fn run(cluster: &Cluster, backup: OpenBackup) -> anyhow::Result<Value> {
    let OpenBackup { name, contents, archives: mut source, .. } = backup;
    let scm_is_lost = cluster.has_lost_state(Role::Scm).await;
    // An earlier run may have restored SCM's backup, and then stopped before the recovery that must follow.
    let needs_recovery = scm_is_lost || !cluster.scm().overview().await?.recovery_cause.is_empty();
    let om_is_lost = cluster.has_lost_state(Role::Om).await;
    // If neither group needs restoring, OM is tried anyway, because its refusal explains that to the user.
    let restores_om = !needs_recovery || om_is_lost;
    if om_is_lost {
        check_master_key(cluster, &contents.header).await?;
    }
    if contents.has_scm && scm_is_lost {
        source = send_archive(cluster, Role::Scm, &contents.header, source).await?;
    } else if contents.has_scm {
        while !backup_file::read_piece(&mut source, Role::Scm).context("cannot use the backup")?.is_empty() {}
    }
    let mut recovery = if needs_recovery { Some(cluster.recover_scm().await?) } else { None };
    if restores_om {
        send_archive(cluster, Role::Om, &contents.header, source).await?;
        wait_until(async || {
            let status = cluster.status().await;
            let all_caught_up = status.nodes.iter().all(|node| node.role != Role::Om || node.caught_up);
            if all_caught_up { Ok(()) } else { Err(status.problems_text()) }
        })
        .await;
    }
    if let Some(first) = &mut recovery {
        if restores_om {
            // Recover SCM a second time, so that it also learns what the restored OM knows.
            let second = cluster.recover_scm().await?;
            first.containers = second.containers;
            first.unheard = second.unheard;
            first.rebuilt += second.rebuilt;
        }
        scm::wait_until_serving(cluster, first).await;
    }
    let orphans = cluster.om().orphans(false).await.context("the restore is done, but its orphans are not counted")?;
    Ok(json!({
        "name": name,
        "created": timestamp(contents.header.created_at_ms),
        "written_after": describe(orphans),
        "restored_om": restores_om,
        "scm": recovery.as_ref().map(scm::describe),
    }))
}

pub fn render(outcome: &Value) -> String {
    let scm = Some(&outcome["scm"]).filter(|recovery| !recovery.is_null()).map(scm::render);
    let om = (outcome["restored_om"] == true).then(|| {
        format!(
            "Restored the metadata of {}. Written after that, and kept without a key:\n\n{}\n\n\
             `admin metadata orphans --delete` frees it.\n\
             `debug missing-keys` names the restored keys whose data was deleted since.",
            format_cell("created", &outcome["created"]),
            details(&outcome["written_after"], ORPHAN_FIELDS)
        )
    });
    scm.into_iter().chain(om).collect::<Vec<_>>().join("\n\n")
}
