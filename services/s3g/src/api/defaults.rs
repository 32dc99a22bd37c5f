//! Answers for the configurations that no bucket can change, as AWS answers for a bucket that never had them set. Tools
//! such as Terraform, mc and s3cmd read all of them to describe a bucket.

use s3s::dto;
use s3s::xml::Serialize;

use crate::protocol::error::{Code, Result};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

/// Answers with the document that means "not set". An empty location, for example, is how S3 reports us-east-1.
pub async fn empty<T: Default + Serialize>(call: &Call) -> Result<Reply> {
    call.check_allowed().await?;
    reply::xml(&T::default())
}

/// Answers with the error that S3 has for a bucket without this configuration.
pub async fn missing(call: &Call, code: Code, subject: &str) -> Result<Reply> {
    call.check_allowed().await?;
    Err(code.because(format!("the bucket's {subject} configuration was not found")))
}

pub async fn request_payment(call: &Call) -> Result<Reply> {
    call.check_allowed().await?;
    reply::xml(&dto::GetBucketRequestPaymentOutput { payer: Some(dto::Payer::from_static(dto::Payer::BUCKET_OWNER)) })
}
