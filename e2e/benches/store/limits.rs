//! Requests far past each limit of the S3 API: how soon they are refused, and what memory that takes.

use std::time::{Duration, Instant};

use http::Method;
use ozone_e2e::s3::{Chunked, Request, xml};
use ozone_e2e::{LocalCluster, S3Client};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::MIB;
use crate::processes::Processes;

const BUCKET: &str = "limits";

/// Reads while it sends, as the answer may come first.
async fn refusal(s3: &S3Client, request: Request) -> (String, Duration) {
    let (head, body) = request.unsigned_header("connection", "close").wire();
    let (mut socket, started) = (TcpStream::connect(s3.authority()).await.unwrap(), Instant::now());
    let (mut reader, mut writer) = socket.split();
    let send = async {
        drop((writer.write_all(&head).await, writer.write_all(&body).await));
        std::future::pending().await
    };
    let receive = async {
        let mut answer = Vec::new();
        while !answer.ends_with(b"</Error>") && reader.read_buf(&mut answer).await.is_ok_and(|bytes| bytes > 0) {}
        String::from_utf8(answer).unwrap()
    };
    let answer: String = tokio::select! { answer = receive => answer, answer = send => answer };
    assert!(answer.starts_with("HTTP/1.1 4"), "{answer}");
    (format!("{} {}", &answer[9..12], xml::texts(&answer, "Code").concat()), started.elapsed())
}

pub async fn run() {
    let cluster = LocalCluster::start(&[]).await;
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    s3.put(BUCKET, "key", "value".into()).await.unwrap();
    let upload = s3.request(Method::POST, BUCKET, "key").query("uploads", "").send().await.unwrap();
    let (put, upload) = (|key: &str| s3.request(Method::PUT, BUCKET, key), upload.first("UploadId").unwrap());
    let delete = |body: String| s3.request(Method::POST, BUCKET, "").query("delete", "").body(body);
    let many =
        |count, text: &str| (0..count).map(|number: u32| text.replace('#', &number.to_string())).collect::<String>();
    let tags = |tags| put("key").query("tagging", "").body(format!("<Tagging><TagSet>{tags}</TagSet></Tagging>"));
    let parts = many(50_000, "<Part><PartNumber>1#</PartNumber><ETag>e</ETag></Part>");
    let parts = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    let rules = many(20_000, "<CORSRule><AllowedMethod>GET</AllowedMethod><AllowedOrigin>#</AllowedOrigin></CORSRule>");
    let requests = [
        ("A PUT of 1 PiB", put("key").header("content-length", 1u64 << 50)),
        ("Part 10,001", put("key").query("uploadId", &upload).query("partNumber", 10_001).body("x")),
        ("Completing 50,000 parts", s3.request(Method::POST, BUCKET, "key").query("uploadId", &upload).body(parts)),
        ("A key of 20 KiB", put(&"k".repeat(20 << 10)).body("x")),
        ("Metadata of 20 KiB", put("key").header("x-amz-meta-a", "m".repeat(20 << 10)).body("x")),
        ("50,000 tags", tags(many(50_000, "<Tag><Key>#</Key><Value>v</Value></Tag>"))),
        ("A tag of 3 MiB", tags(format!("<Tag><Key>k</Key><Value>{}</Value></Tag>", "v".repeat(3 * MIB)))),
        (
            "Deleting 100,000 keys",
            delete(format!("<Delete>{}</Delete>", many(100_000, "<Object><Key>#</Key></Object>"))),
        ),
        ("XML of 256 MiB", delete(" ".repeat(256 * MIB))),
        ("XML nested a million deep", delete(format!("<Delete>{}", "<a>".repeat(1_000_000)))),
        (
            "20,000 CORS rules",
            put("").query("cors", "").body(format!("<CORSConfiguration>{rules}</CORSConfiguration>")),
        ),
        ("2,000 grants", put("").query("acl", "").header("x-amz-grant-read", many(2000, "id=u#,") + "id=u")),
        ("Headers of 100 KiB", put("key").unsigned_header("padding", "h".repeat(100 << 10))),
        ("Headers of 64 MiB", put("key").unsigned_header("padding", "h".repeat(64 * MIB))),
        ("A signed chunk of 256 MiB", put("key").body(vec![0; 256 * MIB]).chunked(Chunked::signed(256 * MIB))),
    ];
    let peak = || Processes::of(&cluster).mebibytes("status", "VmHWM:");
    let before = peak();
    println!("| Request | Answer | Milliseconds |\n|---|---|---|");
    for (what, request) in requests {
        let (answer, took) = refusal(&s3, request).await;
        println!("| {what} | {answer} | {:.1} |", took.as_secs_f64() * 1000.0);
    }
    println!("\nThe peak memory of all processes together grew by {} MiB.", peak() - before);
}
