//! Uses the bucket `data` through the AWS SDK for Rust, with its default settings. The argument is a large file.

use aws_sdk_s3::primitives::ByteStream;
use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let s3 = aws_sdk_s3::Client::new(&aws_config::load_from_env().await);
    let file = std::env::args().nth(1).ok_or("name a file")?;
    let large = std::fs::read(&file)?;
    s3.put_object().bucket("data").key("a +b/한").body(ByteStream::from_path(&file).await?).send().await?;

    let id = s3.create_multipart_upload().bucket("data").key("parts").send().await?.upload_id;
    let mut parts = CompletedMultipartUpload::builder();
    for (number, part) in (1..).zip(large.chunks(8 << 20)) {
        let request = s3.upload_part().bucket("data").key("parts").set_upload_id(id.clone()).part_number(number);
        let etag = request.body(part.to_vec().into()).send().await?.e_tag;
        parts = parts.parts(CompletedPart::builder().part_number(number).set_e_tag(etag).build());
    }
    let complete = s3.complete_multipart_upload().bucket("data").key("parts").set_upload_id(id);
    complete.multipart_upload(parts.build()).send().await?;

    let pages = s3.list_objects_v2().bucket("data").into_paginator().page_size(1).send().try_collect().await?;
    let keys: Vec<_> = pages.iter().flat_map(|page| page.contents()).filter_map(|entry| entry.key()).collect();
    assert_eq!(keys, ["a +b/한", "parts"]);
    for key in keys {
        let read = s3.get_object().bucket("data").key(key).send().await?.body.collect().await?;
        assert!(read.into_bytes() == large, "{key} came back changed");
        s3.delete_object().bucket("data").key(key).send().await?;
    }
    let absent = s3.get_object().bucket("data").key("parts").send().await;
    assert!(absent.is_err_and(|error| error.into_service_error().is_no_such_key()));
    Ok(())
}
