//! Tells a gateway how to code and encrypt the bytes of an append, before it takes them from its client.

use ozone_consensus::{Fault, apparent_version};
use ozone_core::version::Feature;
use ozone_proto::{AppendBase, AppendBaseRequest, required};
use ozone_tables::View;

use crate::authorization::{Check, require_to_append};
use crate::handle::Om;
use crate::lifecycle::rewrites;
use crate::namespace::appends;

impl Om {
    pub(super) fn append_base(&self, view: &View<'_>, request: AppendBaseRequest) -> Result<AppendBase, Fault> {
        Feature::DIRECTORIES.require(apparent_version(view)?)?;
        let target = required(request.target, "target")?;
        let mut check = Check::new(view, &self.0.rules, &target)?;
        require_to_append(view, &mut check, &target.key)?;
        let bucket = check.bucket()?;
        let base = appends::find_base(view, bucket, &target.key, request.offset, request.condition.as_ref())?;
        // Without an object, the row's defaults say just that: no generation, no encryption and no checksum.
        let row = base.map(|(_, row)| row).unwrap_or_default();
        let attributes = row.attributes.unwrap_or_default();
        let checksum = row.content.and_then(|content| content.checksum);
        Ok(AppendBase {
            generation: row.generation,
            code: rewrites::code_of(bucket, &attributes.storage_class, self.0.settings.default_code).into(),
            encryption: attributes.encryption,
            checksum_algorithm: checksum.map_or(0, |checksum| checksum.algorithm),
        })
    }
}
