//! What S3 shows of a directory bucket, and the gateway's own operations on paths.

use ozone_e2e::s3::PathStatus;
use serde_json::json;

use super::decisions::{DENIED, arn, assert_outcomes, give_policy, seen_by};
use super::fixture::{Bucket, etag, http_date, new_user, ok, outcome, raw_exchange};
use crate::MIB;

const INVALID_PATH: &str = "400 InvalidPath";

async fn with_files(paths: &[&str]) -> Bucket {
    let bucket = Bucket::with_directories().await;
    for path in paths {
        ok(bucket.put(path).body(path.to_string())).await;
    }
    bucket
}

async fn status(bucket: &Bucket, path: &str) -> Result<PathStatus, String> {
    bucket.s3.path_status(&bucket.name, path).await.map_err(|error| error.code)
}

#[tokio::test]
async fn the_request_for_a_directory_bucket_of_aws_creates_one_without_versions() {
    let create = |bucket: &Bucket, kind: &str| {
        let zone = "<Location><Type>AvailabilityZone</Type><Name>usw2-az1</Name></Location>";
        let kind =
            format!("<Bucket><DataRedundancy>SingleAvailabilityZone</DataRedundancy><Type>{kind}</Type></Bucket>");
        bucket.put("").body(format!("<CreateBucketConfiguration>{zone}{kind}</CreateBucketConfiguration>"))
    };
    let bucket = Bucket::new().await;
    ok(bucket.delete("")).await;
    let versioning = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    assert_outcomes(vec![
        (create(&bucket, "Table"), "400 InvalidArgument"),
        (create(&bucket, "Directory").header("x-amz-bucket-object-lock-enabled", true), "400 InvalidRequest"),
        (bucket.head(""), "404"),
        (create(&bucket, "Directory"), "200"),
        (bucket.put("").query("versioning", "").body(versioning), "400 InvalidRequest"),
    ])
    .await;
    assert_eq!(status(&bucket, "").await.unwrap().layout, "directory");
}

#[tokio::test]
async fn a_key_that_is_no_possible_path_gets_its_cause_before_its_body_is_read() {
    let bucket = with_files(&["dir/file"]).await;
    let too_deep = ["d"; 129].join("/");
    for (key, status, code) in [
        ("dir/file/below", 409, "NotADirectory"),
        ("dir", 409, "IsADirectory"),
        ("dir//a", 400, "InvalidPath"),
        ("/a", 400, "InvalidPath"),
        ("dir/./a", 400, "InvalidPath"),
        ("dir/../a", 400, "InvalidPath"),
        (&too_deep, 400, "InvalidPath"),
        ("other/", 400, "InvalidPath"),
    ] {
        let append = (!key.ends_with('/')).then(|| bucket.append(key, 0, "x"));
        let puts = [bucket.put(key).body("x"), bucket.put(key).copy_of(&bucket.name, "dir/file")];
        for request in puts.into_iter().chain(append) {
            assert_eq!(outcome(request).await, format!("{status} {code}"), "{key}");
        }
        let waiting = bucket.put(key).header("content-length", 2 * MIB).header("expect", "100-continue");
        let answer = raw_exchange(&bucket.s3, &waiting.wire().0).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(code), "{key}: {answer}");
        assert_eq!(outcome(bucket.get(key)).await, "404 NoSuchKey", "{key}");
    }
    assert_eq!(outcome(bucket.append("dir/", 0, "x")).await, "409 IsADirectory");
    assert_eq!(bucket.keys().await, ["dir/file"]);
}

#[tokio::test]
async fn a_directory_moves_with_all_that_is_in_it_but_never_into_itself_or_over_another() {
    let bucket = with_files(&["job/tmp/a", "job/tmp/sub/b", "out/taken/c", "file"]).await;
    let rename = |to| bucket.rename("job/tmp/", to);
    assert_outcomes(vec![
        (rename("job/tmp/sub/inner/"), INVALID_PATH),
        (rename("no-slash"), INVALID_PATH),
        (rename(&format!("{}/", ["d"; 127].join("/"))), INVALID_PATH),
        (rename("out/taken/"), "409 DirectoryNotEmpty"),
        (rename("out/taken/").header("if-none-match", "*"), "412 PreconditionFailed"),
        (rename("file/"), "409 NotADirectory"),
        (bucket.rename("file", "out"), "409 IsADirectory"),
        (bucket.rename("missing/", "other/"), "404 NoSuchKey"),
        (rename("out/done/"), "200"),
    ])
    .await;
    assert_eq!(bucket.keys().await, ["file", "out/done/a", "out/done/sub/b", "out/taken/c"]);
    assert_eq!(bucket.read("out/done/sub/b").await, "job/tmp/sub/b");
    assert_eq!(status(&bucket, "job").await.unwrap_err(), "NoSuchKey");

    ok(bucket.rename("out/taken/c", "c").keep_directory()).await;
    assert_eq!(bucket.keys().await, ["c", "file", "out/done/a", "out/done/sub/b", "out/taken/"]);
}

#[tokio::test]
async fn a_path_is_described_alike_in_both_layouts() {
    for (bucket, layout) in Bucket::of_each_layout().await.into_iter().zip(["flat", "directory"]) {
        ok(bucket.put("dir/file").body("bytes")).await;
        ok(bucket.put("empty/")).await;
        let directory = PathStatus { is_directory: true, size: 0, etag: None, layout: layout.to_owned() };
        for path in ["", "dir", "dir/", "empty", "empty/"] {
            assert_eq!(status(&bucket, path).await, Ok(directory.clone()), "{layout}: {path}");
        }
        let file = PathStatus { is_directory: false, size: 5, etag: Some(etag("bytes")), ..directory };
        assert_eq!(status(&bucket, "dir/file").await, Ok(file));
        for path in ["di", "dir/file/", "dir/missing"] {
            assert_eq!(status(&bucket, path).await.unwrap_err(), "NoSuchKey", "{layout}: {path}");
        }
        let modified = ok(bucket.get("dir/file").query("x-ozone-path", "")).await.first("LastModified").unwrap();
        assert_eq!(ok(bucket.head("dir/file")).await.header("last-modified"), Some(&*http_date(&modified)));
    }
}

#[tokio::test]
async fn a_removal_needs_its_path_to_exist_and_leaves_the_parent() {
    let bucket = with_files(&["a/file", "b/dir/x", "b/dir/sub/y"]).await;
    let flat = Bucket::with_keys(&["dir/x"]).await;
    assert_outcomes(vec![
        (bucket.remove_path("missing", ""), "404 NoSuchKey"),
        (bucket.remove_path("b/dir/", ""), "409 DirectoryNotEmpty"),
        (bucket.remove_path("b/dir/", "all"), "400 InvalidArgument"),
        (bucket.remove_path("a/file", "").header("if-match", "*"), "501 NotImplemented"),
        (bucket.remove_path("", "recursive"), "501 NotImplemented"),
        (flat.remove_path("dir/", "recursive"), "400 InvalidRequest"),
        (bucket.remove_path("a/file", ""), "204"),
        (bucket.remove_path("b/dir/", "recursive"), "204"),
        (bucket.get("b/dir/sub/y"), "404 NoSuchKey"),
    ])
    .await;
    assert_eq!(bucket.keys().await, ["a/", "b/"]);
    assert_eq!(flat.keys().await, ["dir/x"]);
}

#[tokio::test]
async fn a_policy_that_tells_the_keys_of_a_directory_apart_stops_its_rename_and_its_removal() {
    let (name, s3) = new_user().await;
    let bucket = with_files(&["home/plain/a", "home/mixed/a", "home/mixed/kept/b"]).await;
    let statements = json!([
        {"Effect": "Allow", "Action": "s3:*", "Resource": arn(&bucket, "/home/*")},
        {"Effect": "Deny", "Action": "s3:DeleteObject", "Resource": arn(&bucket, "/home/mixed/kept/*")},
        {"Effect": "Deny", "Action": "s3:PutObject", "Resource": arn(&bucket, "/home/text/*.exe")},
    ]);
    give_policy(&name, statements).await;
    let user = seen_by(&bucket, &s3);
    assert_outcomes(vec![
        (user.rename("home/mixed/", "home/other/"), DENIED),
        (user.remove_path("home/mixed/", "recursive"), DENIED),
        (user.rename("home/plain/", "home/text/"), DENIED),
        (user.rename("home/plain/", "outside/"), DENIED),
        (user.rename("home/mixed/a", "home/text/a"), "200"),
        (user.rename("home/plain/", "home/moved/"), "200"),
        (user.remove_path("home/moved/", "recursive"), "204"),
    ])
    .await;
    assert_eq!(bucket.keys().await, ["home/mixed/kept/b", "home/text/a"]);
}
