//! The handlers of the S3 operations.

mod acl;
mod append;
mod bucket_encryption;
mod buckets;
mod complete;
mod copy;
mod cors;
mod create_bucket;
mod defaults;
mod delete;
mod get;
mod lifecycle;
mod list;
mod multipart;
mod object_attributes;
mod object_lock;
mod ownership;
mod paths;
mod policy;
mod public_access;
pub mod put;
mod quota;
mod rename;
mod restore;
mod tags;
mod versioning;

use futures::future::BoxFuture;
use s3s::dto;

use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::operations::Operation;
use crate::protocol::reply::Reply;
use crate::request::call::Call;

/// Runs the handler of the call's operation.
pub async fn dispatch(mut call: Call, payload: Payload) -> Result<Reply> {
    call.operation.check_supported(&call.context.query, &call.headers)?;
    let handler = match call.operation {
        Operation::PostObject | Operation::Sts => return Err(Error::unsupported(call.operation.name())),

        Operation::ListBuckets => boxed(|| buckets::list(&call)),
        Operation::CreateBucket => boxed(|| create_bucket::create(&mut call, payload)),
        Operation::HeadBucket => boxed(|| buckets::head(&call)),
        Operation::DeleteBucket => boxed(|| buckets::delete(&call)),

        Operation::GetBucketAcl => boxed(|| acl::get_bucket(&call)),
        Operation::PutBucketAcl => boxed(|| acl::put_bucket(&call, payload)),
        Operation::GetBucketCors => boxed(|| cors::get(&call)),
        Operation::PutBucketCors => boxed(|| cors::put(&call, payload)),
        Operation::DeleteBucketCors => boxed(|| cors::delete(&call)),
        Operation::GetBucketOwnershipControls => boxed(|| ownership::get(&call)),
        Operation::PutBucketOwnershipControls => boxed(|| ownership::put(&call, payload)),
        Operation::DeleteBucketOwnershipControls => boxed(|| ownership::delete(&call)),
        Operation::GetBucketPolicy => boxed(|| policy::get(&call)),
        Operation::PutBucketPolicy => boxed(|| policy::put(&call, payload)),
        Operation::DeleteBucketPolicy => boxed(|| policy::delete(&call)),
        Operation::GetBucketPolicyStatus => boxed(|| policy::status(&call)),
        Operation::GetPublicAccessBlock => boxed(|| public_access::get(&call)),
        Operation::PutPublicAccessBlock => boxed(|| public_access::put(&call, payload)),
        Operation::DeletePublicAccessBlock => boxed(|| public_access::delete(&call)),
        Operation::GetBucketQuota => boxed(|| quota::get(&call)),
        Operation::PutBucketQuota => boxed(|| quota::put(&call)),
        Operation::GetBucketTagging => boxed(|| tags::get_bucket(&call)),
        Operation::PutBucketTagging => boxed(|| tags::put_bucket(&call, payload)),
        Operation::DeleteBucketTagging => boxed(|| tags::delete_bucket(&call)),
        Operation::GetBucketVersioning => boxed(|| versioning::get(&call)),
        Operation::PutBucketVersioning => boxed(|| versioning::put(&call, payload)),
        Operation::GetObjectLockConfiguration => boxed(|| object_lock::get_configuration(&call)),
        Operation::PutObjectLockConfiguration => boxed(|| object_lock::put_configuration(&call, payload)),
        Operation::GetBucketLifecycleConfiguration => boxed(|| lifecycle::get(&call)),
        Operation::PutBucketLifecycleConfiguration => boxed(|| lifecycle::put(&call, payload)),
        Operation::DeleteBucketLifecycle => boxed(|| lifecycle::delete(&call)),
        Operation::GetBucketEncryption => boxed(|| bucket_encryption::get(&call)),
        Operation::PutBucketEncryption => boxed(|| bucket_encryption::put(&call, payload)),
        Operation::DeleteBucketEncryption => boxed(|| bucket_encryption::delete(&call)),

        Operation::GetBucketAccelerateConfiguration => {
            boxed(|| defaults::empty::<dto::GetBucketAccelerateConfigurationOutput>(&call))
        }
        Operation::GetBucketLocation => boxed(|| defaults::empty::<dto::GetBucketLocationOutput>(&call)),
        Operation::GetBucketLogging => boxed(|| defaults::empty::<dto::GetBucketLoggingOutput>(&call)),
        Operation::GetBucketNotificationConfiguration => {
            boxed(|| defaults::empty::<dto::GetBucketNotificationConfigurationOutput>(&call))
        }
        Operation::GetBucketReplication => {
            boxed(|| defaults::missing(&call, Code::ReplicationConfigurationNotFoundError, "replication"))
        }
        Operation::GetBucketRequestPayment => boxed(|| defaults::request_payment(&call)),
        Operation::GetBucketWebsite => boxed(|| defaults::missing(&call, Code::NoSuchWebsiteConfiguration, "website")),

        Operation::ListObjects => boxed(|| list::objects(&call)),
        Operation::ListObjectsV2 => boxed(|| list::objects_v2(&call)),
        Operation::ListObjectVersions => boxed(|| list::versions::list(&call)),
        Operation::ListMultipartUploads => boxed(|| list::uploads(&call)),

        Operation::GetObject => boxed(|| get::object(&call)),
        Operation::HeadObject => boxed(|| get::head(&call)),
        Operation::GetObjectAttributes => boxed(|| object_attributes::get(&call)),
        Operation::PutObject | Operation::AppendObject => boxed(|| put::object(&call, payload)),
        Operation::RenameObject => boxed(|| rename::object(&call)),
        // A copy may go on after the head of its response, so it takes the call and explains its own errors.
        Operation::CopyObject => return boxed(|| copy::object(call)).await,
        Operation::DeleteObject => boxed(|| delete::object(&call)),
        Operation::DeleteObjects => boxed(|| delete::objects(&call, payload)),

        Operation::GetPath | Operation::GetRootPath => boxed(|| paths::get(&call)),
        Operation::RemovePath => boxed(|| paths::remove(&call)),

        Operation::GetObjectAcl => boxed(|| acl::get_object(&call)),
        Operation::PutObjectAcl => boxed(|| acl::put_object(&call, payload)),
        Operation::GetObjectTagging => boxed(|| tags::get_object(&call)),
        Operation::PutObjectTagging => boxed(|| tags::put_object(&mut call, payload)),
        Operation::DeleteObjectTagging => boxed(|| tags::delete_object(&call)),
        Operation::GetObjectRetention => boxed(|| object_lock::get_retention(&call)),
        Operation::PutObjectRetention => boxed(|| object_lock::put_retention(&mut call, payload)),
        Operation::GetObjectLegalHold => boxed(|| object_lock::get_legal_hold(&call)),
        Operation::PutObjectLegalHold => boxed(|| object_lock::put_legal_hold(&mut call, payload)),
        Operation::RestoreObject => boxed(|| restore::object(&call, payload)),

        Operation::CreateMultipartUpload => boxed(|| multipart::create(&call)),
        Operation::UploadPart => boxed(|| put::part(&call, payload)),
        Operation::UploadPartCopy => return boxed(|| copy::part(call)).await,
        Operation::ListParts => boxed(|| multipart::list_parts(&call)),
        Operation::CompleteMultipartUpload => boxed(|| complete::upload(&call, payload)),
        Operation::AbortMultipartUpload => boxed(|| multipart::abort(&call)),
    };
    handler.await.map_err(|error| call.explain(error))
}

/// Builds a handler's future in a stack frame of its own, and moves it to the heap. Otherwise every request would be as
/// large as the largest handler, and an unoptimized `dispatch` would need the stack for all of them at once.
fn boxed<'a, F>(handler: impl FnOnce() -> F) -> BoxFuture<'a, Result<Reply>>
where
    F: Future<Output = Result<Reply>> + Send + 'a,
{
    Box::pin(handler())
}
