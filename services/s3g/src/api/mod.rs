//! The handlers of the S3 operations.

mod acl;
mod buckets;
mod complete;
mod copy;
mod cors;
mod delete;
mod get;
mod list;
mod multipart;
mod object_attributes;
mod put;
mod quota;
mod tags;

use crate::payload::upload::Payload;
use crate::protocol::error::Result;
use crate::protocol::operations::Operation;
use crate::protocol::reply::Reply;
use crate::request::call::{Call, check_version, check_writable};

pub async fn dispatch(operation: Operation, call: Call, payload: Payload) -> Result<Reply> {
    operation.check_supported(&call.context.query, &call.headers)?;
    check_version(call.query("versionId"))?;
    if operation.modifies_object() {
        check_writable(&call.target.key)?;
    }
    match operation {
        Operation::ListBuckets => buckets::list(&call).await,
        Operation::CreateBucket => buckets::create(&call, payload).await,
        Operation::HeadBucket => buckets::head(&call).await,
        Operation::DeleteBucket => buckets::delete(&call).await,
        Operation::GetBucketLocation => buckets::location(&call).await,
        Operation::GetBucketVersioning => buckets::versioning(&call).await,

        Operation::GetBucketAcl => acl::get(&call).await,
        Operation::PutBucketAcl => acl::put(&call, payload).await,
        Operation::GetBucketCors => cors::get(&call).await,
        Operation::PutBucketCors => cors::put(&call, payload).await,
        Operation::DeleteBucketCors => cors::delete(&call).await,
        Operation::GetBucketQuota => quota::get(&call).await,
        Operation::PutBucketQuota => quota::put(&call).await,

        Operation::ListObjects => list::objects(&call).await,
        Operation::ListObjectsV2 => list::objects_v2(&call).await,
        Operation::ListObjectVersions => list::versions(&call).await,
        Operation::ListMultipartUploads => list::uploads(&call).await,

        Operation::GetObject => get::object(&call).await,
        Operation::HeadObject => get::head(&call).await,
        Operation::GetObjectAttributes => object_attributes::get(&call).await,
        Operation::PutObject => put::object(&call, payload).await,
        Operation::CopyObject => copy::object(call).await,
        Operation::DeleteObject => delete::object(&call).await,
        Operation::DeleteObjects => delete::objects(&call, payload).await,

        Operation::GetObjectTagging => tags::get(&call).await,
        Operation::PutObjectTagging => tags::put(&call, payload).await,
        Operation::DeleteObjectTagging => tags::delete(&call).await,

        Operation::CreateMultipartUpload => multipart::create(&call).await,
        Operation::UploadPart => put::part(&call, payload).await,
        Operation::UploadPartCopy => copy::part(call).await,
        Operation::ListParts => multipart::list_parts(&call).await,
        Operation::CompleteMultipartUpload => complete::upload(&call, payload).await,
        Operation::AbortMultipartUpload => multipart::abort(&call).await,
    }
}
