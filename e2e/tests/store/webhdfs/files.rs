//! Writing and reading files.

use std::fs;

use http::Method;
use ozone_core::tls::Trust;
use ozone_e2e::{LocalCluster, content};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::client::{WebHdfs, assert_exception, boolean, chunked, json_of, send, whole};
use crate::MIB;

pub async fn are_written_read_and_appended_to(cluster: &LocalCluster, fs: &WebHdfs, bucket: &str) {
    const KEY: &str = "day=1/a+b 한";
    let path = &format!("/{bucket}/day=1/a+b%20%ED%95%9C");
    let bytes = content(1, 5 * MIB + 30);
    let [first, second, third] = [0..5 * MIB, 5 * MIB..5 * MIB + 10, 5 * MIB + 10..bytes.len()];
    fs.create(path, chunked(&bytes[first])).await;
    // fsspec sends all of its appends to one URL, and the last may be empty.
    let url = fs.locate(Method::POST, path, "APPEND").await;
    for body in [chunked(&bytes[second]), whole(bytes.slice(third)), chunked(&[]), whole("")] {
        let appended = send(Method::POST, &url, &[], body).await;
        assert_eq!(appended.status, 200, "{appended:?}");
    }
    assert!(fs.read(path).await == bytes && cluster.s3().get(bucket, KEY).await.unwrap() == bytes);
    let head = cluster.s3().request(Method::HEAD, bucket, KEY).send().await.unwrap();
    assert_eq!(head.header("x-amz-server-side-encryption"), Some("AES256"));

    let size = bytes.len();
    for (offset, length, expected) in
        [(5 * MIB - 5, 20, 5 * MIB - 5..5 * MIB + 15), (size - 3, 99, size - 3..size), (size, 1, 0..0), (7, 0, 0..0)]
    {
        let read = fs.get(path, &format!("OPEN&offset={offset}&length={length}")).await;
        assert!(read.status == 200 && read.body == bytes[expected], "{offset} {length}: {}", read.status);
    }
    let url = fs.locate(Method::GET, path, "OPEN").await;
    let seek = async |offset: usize| send(Method::GET, &format!("{url}&offset={offset}"), &[], whole("")).await;
    assert!(seek(size - 4).await.body == bytes[size - 4..]);
    assert_exception(&seek(size + 1).await, 403, "EOFException", "past");

    let status = &json_of(&fs.get(path, "GETFILESTATUS").await)["FileStatus"];
    assert!(status["type"] == "FILE" && status["length"] == size && status["owner"] == "admin", "{status}");
    assert_eq!(fs.names(path).await, [""]);
    let located = json_of(&fs.get(path, "GETFILEBLOCKLOCATIONS&offset=0&length=1").await);
    assert_eq!(located["BlockLocations"]["BlockLocation"][0]["length"], size);

    fs.create(path, chunked(&[])).await;
    assert!(fs.read(path).await.is_empty());
    for missing in [format!("/{bucket}/day=1"), format!("{path}/below"), "/_no_bucket/file".to_owned()] {
        for (method, op) in [(Method::GET, "OPEN"), (Method::GET, "OPEN&length=1"), (Method::POST, "APPEND")] {
            assert_exception(&fs.call(method, &missing, op).await, 404, "FileNotFoundException", "");
        }
    }
}

/// Sends the head of a second step, and waits until the gateway has looked the path up and asks for the body.
async fn begin_write(fs: &WebHdfs, method: Method, url: &str) -> TcpStream {
    let target = url.strip_prefix(&fs.endpoint).unwrap();
    let mut stream = TcpStream::connect(fs.endpoint.trim_start_matches("http://")).await.unwrap();
    let headers = "host: a\r\nconnection: close\r\nexpect: 100-continue\r\ntransfer-encoding: chunked";
    stream.write_all(format!("{method} {target} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).await.unwrap();
    let mut interim = [0; 25];
    stream.read_exact(&mut interim).await.unwrap();
    assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
    stream
}

/// Sends a whole body, and returns the answer.
async fn finish_write(mut stream: TcpStream) -> String {
    stream.write_all(b"4\r\nlate\r\n0\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

pub async fn get_no_append_that_was_meant_for_another(fs: &WebHdfs) {
    let url = fs.url("/files/log", "APPEND&data=true");
    fs.create("/files/log", whole("old")).await;
    let append = begin_write(fs, Method::POST, &url).await;
    fs.create("/files/log", whole("new")).await;
    let answer = finish_write(append).await;
    assert!(answer.contains("changed during the append"), "{answer}");
    assert_eq!(fs.read("/files/log").await, "new");

    fs.create("/files/log", whole("")).await;
    let append = begin_write(fs, Method::POST, &url).await;
    assert!(boolean(fs.delete("/files/log", false).await));
    let answer = finish_write(append).await;
    assert!(answer.contains("FileNotFoundException"), "{answer}");
    assert_eq!(fs.get("/files/log", "GETFILESTATUS").await.status, 404);
}

pub async fn appear_whole_or_not_at_all(fs: &WebHdfs) {
    let url = fs.locate(Method::PUT, "/files/once", "CREATE").await;
    let mut cut = begin_write(fs, Method::PUT, &url).await;
    cut.write_all(b"4\r\npart\r\n").await.unwrap();
    cut.shutdown().await.unwrap();
    // The gateway may close the connection with or without an answer.
    cut.read_to_end(&mut Vec::new()).await.ok();
    assert_eq!(fs.get("/files/once", "GETFILESTATUS").await.status, 404);

    let late = begin_write(fs, Method::PUT, &url).await;
    assert_eq!(send(Method::PUT, &url, &[], whole("first")).await.status, 201);
    let answer = finish_write(late).await;
    assert!(answer.contains("FileAlreadyExistsException"), "{answer}");
    assert_eq!(fs.read("/files/once").await, "first");

    for (path, op, status, exception) in [
        ("/files/once", "CREATE", 403, "FileAlreadyExistsException"),
        ("/files/day=1", "CREATE&overwrite=true", 403, "FileAlreadyExistsException"),
        ("/files/once/below", "CREATE", 403, "ParentNotDirectoryException"),
        ("/files/no/parent", "CREATE&createparent=false&createflag=create", 404, "FileNotFoundException"),
        ("/in-the-root", "CREATE", 403, "IOException"),
    ] {
        assert_exception(&fs.put(path, op).await, status, exception, "");
    }
    fs.locate(Method::PUT, "/files/once", "CREATE&createparent=false&createflag=create,overwrite,should_replicate")
        .await;
}

pub async fn are_never_served_as_pages(cluster: &LocalCluster, fs: &WebHdfs) {
    let put = cluster.s3().request(Method::PUT, "files", "page").header("content-type", "text/html");
    put.body("<script></script>").send().await.unwrap();
    let read = fs.get("/files/page", "OPEN&length=99&response-content-type=text/html").await;
    assert_eq!(read.body, "<script></script>");
    for (name, value) in [
        ("content-type", "application/octet-stream"),
        ("content-disposition", "attachment"),
        ("x-content-type-options", "nosniff"),
        ("content-security-policy", "default-src 'none'; sandbox"),
    ] {
        assert_eq!(read.header(name), Some(value));
    }
}

pub async fn redirect_to_where_the_client_came(cluster: &LocalCluster, fs: &WebHdfs) {
    let url = fs.url("/files/once", "OPEN&noredirect=true");
    let proxied = [("host", "fs.example:8443"), ("x-forwarded-proto", "https"), ("x-forwarded-host", "other.example")];
    let location = json_of(&send(Method::GET, &url, &proxied, whole("")).await)["Location"].clone();
    assert!(location.as_str().unwrap().starts_with("https://fs.example:8443/webhdfs/v1/files/once?"), "{location}");

    let trust = Trust::parse(&fs::read_to_string(cluster.summary()["ca_file"].as_str().unwrap()).unwrap()).unwrap();
    let address = fs.endpoint.trim_start_matches("http://");
    let mut stream = trust.secure("127.0.0.1", TcpStream::connect(address).await.unwrap()).await.unwrap();
    // Hadoop sends the letters beyond ASCII without encoding them.
    let request = format!(
        "GET /webhdfs/v1/files/day=1/a+b%20한?op=OPEN&delegation={} HTTP/1.1\r\nhost: {address}\r\n\r\n",
        fs.token
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
    let mut lines = BufReader::new(stream).lines();
    let mut head = String::new();
    while let Some(line) = lines.next_line().await.unwrap().filter(|line| !line.is_empty()) {
        head += &line;
    }
    assert!(head.contains(&format!("location: https://{address}/")), "{head}");
}

pub async fn do_not_pretend_to_have_what_only_hdfs_has(fs: &WebHdfs) {
    assert_eq!(fs.put("/files/once", "SETPERMISSION&permission=600").await.status, 200);
    assert_eq!(json_of(&fs.get("/files/once", "GETFILESTATUS").await)["FileStatus"]["permission"], "666");
    assert!(!boolean(fs.put("/files/once", "SETREPLICATION&replication=9").await));
    for (method, op) in [(Method::PUT, "SETOWNER"), (Method::PUT, "SETTIMES"), (Method::POST, "TRUNCATE&newlength=0")] {
        assert_exception(&fs.call(method, "/files/once", op).await, 400, "UnsupportedOperationException", "");
    }
    assert_exception(&fs.put("/files/none", "SETTIMES").await, 404, "FileNotFoundException", "/files/none");
    assert_exception(&fs.get("/files/once", "GETFILECHECKSUM").await, 403, "IOException", "checksum");
    assert_eq!(json_of(&fs.get("", "GETHOMEDIRECTORY").await), json!({"Path": "/user/admin"}));
    assert_eq!(json_of(&fs.get("/files/once", "GETTRASHROOT").await), json!({"Path": "/files/.Trash/admin"}));
    assert_eq!(json_of(&fs.get("/", "GETSERVERDEFAULTS").await)["FsServerDefaults"]["blockSize"], 128 * MIB);
}
