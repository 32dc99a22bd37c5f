//! An authenticated request, and the checks of its arguments that several handlers share.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::Arc;

use http::HeaderMap;
use ozone_client::blocks::BlockClient;
use ozone_core::limits::{MAX_KEY_BYTES, MAX_PAGE_ENTRIES};
use ozone_proto::write_request::Operation as Write;
use ozone_proto::{
    Bucket, BucketConfigs, Caller, ConfigChange, Pair, Target, WriteResponse, config_change, is_version_id,
};

use super::context::RequestContext;
use super::copy_source::SourceName;
use super::facts;
use crate::gateway::Gateway;
use crate::protocol::error::{Code, DELETE_MARKER, Error, Result};
use crate::protocol::headers::header;
use crate::protocol::operations::{
    BYPASS_GOVERNANCE, EXPECTED_OWNER, EXPECTED_SOURCE_OWNER, IF_MODIFIED_AT, IF_SIZE, Operation,
};
use crate::protocol::reply::url_encode;
use crate::protocol::version_headers::checked_version;
use crate::signature::Signer;

/// This has room for the keys of a DeleteObjects, and for its header that bypasses a retention.
const MAX_AUDIT_DETAILS: usize = MAX_PAGE_ENTRIES as usize + 1;

/// One request whose sender is known, as the handlers see it.
pub struct Call {
    pub gateway: Arc<Gateway>,
    pub context: Arc<RequestContext>,
    pub operation: Operation,
    /// What each call to OM carries, so that OM can decide whether the request is allowed.
    pub target: Target,
    pub headers: HeaderMap,
    pub is_presigned: bool,
    /// How many of the target's first facts describe the sender, and not the operation.
    sender_facts: usize,
}

impl Call {
    pub fn new(
        gateway: Arc<Gateway>,
        context: Arc<RequestContext>,
        signer: &Signer,
        operation: Operation,
        key: String,
        headers: HeaderMap,
    ) -> Result<Self> {
        let mut facts = facts::of_sender(&context, signer, &headers);
        let sender_facts = facts.len();
        facts.extend(facts::of_arguments(operation, &context.query, &headers));
        let caller = Caller {
            access_key: signer.access_key.clone(),
            action: operation.action().to_owned(),
            facts,
            expected_owner: header(&headers, EXPECTED_OWNER)?.unwrap_or_default().into_owned(),
        };
        let version = context.query.get("versionId").filter(|_| operation.accepts("versionId"));
        let target = Target {
            actor: signer.user.clone(),
            bucket: context.bucket.clone(),
            key,
            caller: Some(caller),
            version_id: checked_version("versionId", version)?,
            wanted: None,
        };
        let call =
            Self { gateway, context, operation, target, headers, is_presigned: signer.is_presigned(), sender_facts };
        if !call.target.version_id.is_empty() {
            call.audit(&format!("versionId={}", call.target.version_id));
        }
        Ok(call)
    }

    /// Adds the facts that only the request's body or the source of a copy shows.
    pub fn add_facts(&mut self, facts: impl IntoIterator<Item = Pair>) {
        self.target.caller.get_or_insert_default().facts.extend(facts);
    }

    /// The target for a step of this request that needs the permission of another operation.
    pub fn target_as(&self, operation: Operation) -> Target {
        as_action(&self.target, operation)
    }

    /// The target for reading the source of a copy, as this operation would.
    pub fn source_target(&self, operation: Operation, source: SourceName) -> Result<Target> {
        let SourceName { bucket, key, version_id } = source;
        let mut target = Target { bucket, key, version_id, ..self.target_as(operation) };
        let caller = target.caller.get_or_insert_default();
        caller.facts.truncate(self.sender_facts);
        caller.expected_owner = self.header(EXPECTED_SOURCE_OWNER)?.unwrap_or_default().into_owned();
        Ok(target)
    }

    pub fn header(&self, name: &str) -> Result<Option<Cow<'_, str>>> {
        header(&self.headers, name)
    }

    /// Reads a header that is `true` or `false`, in any letter case. An absent or empty one is false.
    pub fn flag(&self, name: &str) -> Result<bool> {
        let Some(text) = self.header(name)?.filter(|text| !text.is_empty()) else { return Ok(false) };
        let invalid =
            |_| Code::InvalidArgument.because(format!("{name} must be true or false")).with_argument(name, &text);
        text.to_ascii_lowercase().parse().map_err(invalid)
    }

    /// Whether the request asks to override a retention in governance mode. The audit log records that it did.
    pub fn bypasses_governance(&self) -> Result<bool> {
        let bypasses = self.flag(BYPASS_GOVERNANCE)?;
        if bypasses {
            self.audit(BYPASS_GOVERNANCE);
        }
        Ok(bypasses)
    }

    pub fn query(&self, name: &str) -> Option<&str> {
        self.context.query.get(name)
    }

    pub fn query_number(&self, name: &str, range: RangeInclusive<u32>) -> Result<Option<u32>> {
        self.query(name).map(|text| number(name, text, range)).transpose()
    }

    /// The object's URL, with the scheme, the host and the style of address that the client used.
    pub fn object_url(&self) -> String {
        let origin = self.context.origin();
        let key = url_encode(&self.target.key);
        match self.context.is_virtual_hosted {
            true => format!("{origin}/{key}"),
            false => format!("{origin}/{}/{key}", self.target.bucket),
        }
    }

    /// The block client, with its buffers counted against the sender of this request.
    pub fn blocks(&self) -> BlockClient {
        self.gateway.blocks.for_user(&self.target.actor)
    }

    /// Asks OM whether the request is allowed, and returns the bucket.
    pub async fn check_allowed(&self) -> Result<Bucket> {
        Ok(self.gateway.om.bucket(self.target.clone()).await?)
    }

    pub async fn write(&self, write: Write) -> Result<WriteResponse> {
        Ok(self.gateway.write(self.target.clone(), write).await?)
    }

    pub async fn bucket_configs(&self) -> Result<BucketConfigs> {
        Ok(self.gateway.om.bucket_configs(self.target.clone()).await?)
    }

    pub async fn set_config(&self, config: config_change::Config) -> Result {
        self.write(config_write(config)).await.map(drop)
    }

    /// Adds an argument of the request to its record in the audit log.
    pub fn audit(&self, detail: &str) {
        self.audit_version(detail, None);
    }

    /// Adds a key to the record, with its version id if that is a valid one. The sender may be anonymous and is not yet
    /// authorized, so the record gets no more than one valid DeleteObjects would take.
    pub fn audit_version(&self, key: &str, version_id: Option<&str>) {
        let details = &mut self.context.record.lock().details;
        if details.len() < MAX_AUDIT_DETAILS {
            let key = &key[..key.floor_char_boundary(MAX_KEY_BYTES)];
            let version_id = version_id.filter(|id| is_version_id(id));
            details.push(version_id.map_or_else(|| key.to_owned(), |id| format!("{key}?versionId={id}")));
        }
    }

    /// Adds to an error the elements that S3 gives with its code, which name what the request was about.
    pub fn explain(&self, error: Error) -> Error {
        match error.code {
            Code::NoSuchUpload | Code::InvalidPart | Code::InvalidPartOrder => {
                error.with("UploadId", self.query("uploadId").unwrap_or_default())
            }
            Code::PreconditionFailed => {
                let conditions = ["If-Match", "If-None-Match", IF_SIZE, IF_MODIFIED_AT];
                let mut given = conditions.into_iter().filter(|name| self.headers.contains_key(*name));
                // OM does not say which of several conditions failed.
                match (given.next(), given.next()) {
                    (Some(only), None) => error.with("Condition", only),
                    _ => error,
                }
            }
            // The header says whether a delete marker hides the key, and OM has named none.
            Code::NoSuchKey if self.operation.reads_object() && error.headers.is_empty() => {
                error.with_header(DELETE_MARKER, "false".to_owned()).about(&self.target)
            }
            _ => error.about(&self.target),
        }
    }
}

/// The same target, with the action of another operation.
pub fn as_action(target: &Target, operation: Operation) -> Target {
    let mut target = target.clone();
    operation.action().clone_into(&mut target.caller.get_or_insert_default().action);
    target
}

/// The write that replaces one of a bucket's configurations.
pub fn config_write(config: config_change::Config) -> Write {
    Write::SetConfig(ConfigChange { config: Some(config) })
}

/// Parses the parameter or header `name` as a whole number within `range`.
pub fn number(name: &str, text: &str, range: RangeInclusive<u32>) -> Result<u32> {
    text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
        let message = format!("{name} must be a whole number from {} to {}", range.start(), range.end());
        Code::InvalidArgument.because(message).with_argument(name, text)
    })
}
