//! Requests to the gateway and the console that exceed a limit.

use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Method;
use ozone_e2e::s3::{Chunked, xml};
use ozone_e2e::{LocalCluster, S3Client};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{BUCKET, CAP_MIB, print_row};
use crate::MIB;

const HUGE: usize = 2 * CAP_MIB * MIB;

/// Sends a request that must be refused. It reads while it sends, because the refusal may come before the body ends.
async fn expect_refusal(input: &str, authority: &str, head: &[u8], body: &[u8]) {
    let mut socket = TcpStream::connect(authority).await.unwrap();
    let started = Instant::now();
    let (mut reader, mut writer) = socket.split();
    let send = async {
        drop((writer.write_all(head).await, writer.write_all(body).await));
        std::future::pending().await
    };
    let receive = async {
        let mut answer = Vec::new();
        while !answer.ends_with(b"</Error>") && reader.read_buf(&mut answer).await.is_ok_and(|bytes| bytes > 0) {}
        String::from_utf8(answer).unwrap()
    };
    let answer: String = tokio::select! { answer = receive => answer, answer = send => answer };
    assert!(answer.starts_with("HTTP/1.1 4"), "{input}: {answer}");
    print_row(input, &format!("{} {}", &answer[9..12], xml::texts(&answer, "Code").concat()), started.elapsed());
}

pub async fn to_gateway(s3: &S3Client) {
    let upload = s3.request(Method::POST, BUCKET, "key").query("uploads", "").send().await.unwrap();
    let put = |key: &str| s3.request(Method::PUT, BUCKET, key);
    let upload = upload.first("UploadId").unwrap();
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
        ("XML of 512 MiB", delete(" ".repeat(HUGE))),
        ("XML nested a million deep", delete(format!("<Delete>{}", "<a>".repeat(1_000_000)))),
        (
            "20,000 CORS rules",
            put("").query("cors", "").body(format!("<CORSConfiguration>{rules}</CORSConfiguration>")),
        ),
        ("2,000 grants", put("").query("acl", "").header("x-amz-grant-read", many(2000, "id=u#,") + "id=u")),
        ("A URL that is valid for a year", s3.request(Method::GET, BUCKET, "key").presigned(365 * 86_400)),
        ("1,000 headers", (0..1000).fold(put("key"), |put, number| put.unsigned_header(&format!("h{number}"), 1))),
        ("Headers of 100 KiB", put("key").unsigned_header("padding", "h".repeat(100 << 10))),
        ("Headers of 512 MiB", put("key").unsigned_header("padding", "h".repeat(HUGE))),
        ("A signed chunk of 512 MiB", put("key").body(vec![0; HUGE]).chunked(Chunked::signed(HUGE))),
    ];
    for (input, request) in requests {
        let (head, body) = request.unsigned_header("connection", "close").wire();
        expect_refusal(input, s3.authority(), &head, &body).await;
    }
}

pub async fn to_console(cluster: &LocalCluster) {
    let summary = cluster.summary();
    let [url, access_key, secret_key] =
        ["recon_url", "access_key", "secret_key"].map(|it| summary[it].as_str().unwrap());
    let login = format!("authorization: Basic {}", BASE64_STANDARD.encode(format!("{access_key}:{secret_key}")));
    let form = format!("content-type: application/x-www-form-urlencoded\r\ncontent-length: {HUGE}");
    for (input, line, headers, body_bytes) in [
        ("A console page of a million rows", "GET /api/v1/containers?limit=1000000", login, 0),
        ("Console headers of 512 MiB", "GET /", format!("padding: {}", "h".repeat(HUGE)), 0),
        ("A login form of 512 MiB", "POST /login", form, HUGE),
    ] {
        let head = format!("{line} HTTP/1.1\r\nhost: console\r\n{headers}\r\n\r\n");
        expect_refusal(input, url.trim_start_matches("http://"), head.as_bytes(), &vec![b'a'; body_bytes]).await;
    }
}
