//! `ozone admin metadata orphans`.

use anyhow::ensure;
use ozone_proto::Orphans;
use serde_json::{Value, json};

use crate::output::{Output, details};

pub const ORPHAN_FIELDS: &[&str] = &["blocks", "bytes", "containers", "unchecked_containers"];

pub fn describe(orphans: Orphans) -> Value {
    json!({
        "blocks": orphans.blocks,
        "bytes": orphans.bytes,
        "containers": orphans.containers,
        "unchecked_containers": orphans.unchecked_containers,
        "shared_blocks": orphans.shared_blocks,
        "miscounted_blocks": orphans.miscounted_blocks,
    })
}

/// Prints what OM found, and fails if any block's reference count is wrong.
pub fn report_orphans(orphans: Orphans, deleted: bool, output: Output) -> anyhow::Result<()> {
    let miscounted = orphans.miscounted_blocks;
    let mut value = describe(orphans);
    value["deleted"] = json!(deleted);
    output.show(&value, |value| {
        let heading = if deleted { "Deleting:\n" } else { "" };
        let counts = details(value, &["shared_blocks", "miscounted_blocks"]);
        format!("{heading}{}\n\n{counts}", details(value, ORPHAN_FIELDS))
    })?;
    ensure!(
        miscounted == 0,
        "OM's reference count is wrong for {miscounted} of the blocks, so deleting one object may free the data of its \
         copies. Raise om.delete-after to put off all freeing, back up the metadata, and report this as a bug"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miscounted_block_is_an_error_and_a_shared_one_is_not() {
        let report = |miscounted_blocks| {
            let orphans = Orphans { shared_blocks: 5, miscounted_blocks, ..Orphans::default() };
            report_orphans(orphans, false, Output { json: true })
        };
        assert!(report(0).is_ok());
        assert!(report(2).unwrap_err().to_string().contains("reference count is wrong for 2 of the blocks"));
    }
}
