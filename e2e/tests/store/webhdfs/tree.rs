//! Directories, renames and listings.

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::Method;
use ozone_e2e::LocalCluster;

use super::client::{WebHdfs, assert_exception, boolean, json_of, names_in, whole};

pub async fn directories_are_made_and_deleted(fs: &WebHdfs) {
    for path in ["/tree/a/b/c", "/tree/a/b/c/", "/tree/a", "/tree", "/"] {
        assert!(boolean(fs.put(path, "MKDIRS").await), "{path}");
    }
    fs.create("/tree/a/x/file", whole("12345")).await;
    assert_exception(&fs.put("/tree/a/x/file", "MKDIRS").await, 403, "FileAlreadyExistsException", "");
    assert_exception(&fs.put("/tree/a/x/file/d", "MKDIRS").await, 403, "ParentNotDirectoryException", "");
    assert_exception(&fs.put("/no-bucket", "MKDIRS").await, 403, "IOException", "no bucket");
    let summary = &json_of(&fs.get("/tree/a", "GETCONTENTSUMMARY").await)["ContentSummary"];
    assert_eq!([&summary["directoryCount"], &summary["fileCount"], &summary["length"]], [4, 1, 5]);

    // A directory that was made on the way stays when it is emptied.
    assert!(boolean(fs.delete("/tree/a/x/file", false).await));
    assert_eq!(fs.names("/tree/a").await, ["b/", "x/"]);
    assert!(fs.names("/tree/a/x").await.is_empty());

    assert_exception(&fs.delete("/tree/a", false).await, 403, "PathIsNotEmptyDirectoryException", "");
    assert_exception(&fs.delete("/tree", true).await, 403, "IOException", "is a bucket");
    assert!(!boolean(fs.delete("/", true).await));
    assert!(boolean(fs.delete("/tree/a", true).await));
    assert!(!boolean(fs.delete("/tree/a", true).await));
    assert!(fs.names("/tree").await.is_empty());
    assert_exception(&fs.get("/tree/a", "LISTSTATUS").await, 404, "FileNotFoundException", "/tree/a");
}

pub async fn renames_follow_hdfs(fs: &WebHdfs) {
    for path in ["/tree/job/task/part", "/tree/one", "/tree/two"] {
        fs.create(path, whole(path)).await;
    }
    assert!(boolean(fs.put("/tree/table", "MKDIRS").await));
    for (from, to, expected) in [
        ("/tree/none", "/tree/new", false),
        ("/tree/one", "/tree/two", false),
        ("/tree/job", "/tree/two", false),
        ("/tree/one", "/tree/none/new", false),
        ("/tree/one", "/tree/two/new", false),
        ("/tree/job", "/tree/job", false),
        ("/tree/job", "/tree/job/task/new", false),
        ("/", "/tree/new", false),
        ("/tree/one", "/tree/one", true),
        ("/tree/one", "/tree", true),
        ("/tree/job/task", "/tree/table", true),
        ("/tree/table", "/tree/done", true),
    ] {
        assert_eq!(boolean(fs.rename(from, to).await), expected, "{from} to {to}");
    }
    assert_eq!(fs.names("/tree").await, ["done/", "job/", "one", "two"]);
    assert_eq!(fs.read("/tree/done/task/part").await, "/tree/job/task/part");
    assert_exception(&fs.rename("/tree/one", "/files/one").await, 403, "IOException", "one bucket");
    assert_exception(&fs.rename("/tree/one", "/tree/../files/one").await, 400, "IllegalArgumentException", "`..`");

    for (from, to, status, exception) in [
        ("/tree/one", "/tree/two&renameoptions=NONE", 403, "FileAlreadyExistsException"),
        ("/tree/one", "/tree/done&renameoptions=OVERWRITE", 403, "FileAlreadyExistsException"),
        ("/tree/done", "/tree/job&renameoptions=OVERWRITE", 403, "FileAlreadyExistsException"),
        ("/tree/none", "/tree/new&renameoptions=", 404, "FileNotFoundException"),
    ] {
        assert_exception(&fs.rename(from, to).await, status, exception, "");
    }
    assert_eq!(fs.rename("/tree/one", "/tree/two&renameoptions=OVERWRITE").await.status, 200);
    assert_eq!(fs.read("/tree/two").await, "/tree/one");
}

pub async fn a_long_listing_comes_in_batches_in_the_order_of_names(cluster: &LocalCluster, fs: &WebHdfs) {
    // Among the keys, the directory `part` comes after all of these files. Among the names it comes before them.
    let mut names = vec!["part/".to_owned()];
    names.extend((0..1100).map(|number| format!("part-{number:04}")));
    let s3 = cluster.s3();
    let put = async |key: &String| s3.put("long", key, Bytes::new()).await.unwrap();
    stream::iter(&names).for_each_concurrent(32, put).await;
    assert_eq!(fs.names("/long").await, names);

    let batch = async |after: &str| {
        let listing =
            &json_of(&fs.get("/long", &format!("LISTSTATUS_BATCH&startafter={after}")).await)["DirectoryListing"];
        (names_in(&listing["partialListing"]), listing["remainingEntries"] != 0)
    };
    let (first, has_more) = batch("").await;
    assert!(has_more && first.len() <= 1000);
    let (second, has_more) = batch(first.last().unwrap()).await;
    assert!(!has_more);
    assert_eq!([first, second].concat(), names);
    assert_eq!(json_of(&fs.get("/long", "GETCONTENTSUMMARY").await)["ContentSummary"]["fileCount"], 1100);
}

pub async fn a_flat_bucket_refuses_what_is_not_one_step(cluster: &LocalCluster, fs: &WebHdfs) {
    let s3 = cluster.s3();
    for key in ["d/file", "d//unreachable"] {
        s3.put("flat", key, "text".into()).await.unwrap();
    }
    assert!(boolean(fs.put("/flat/d/empty", "MKDIRS").await));
    assert!(boolean(fs.rename("/flat/d/file", "/flat/d/moved").await));
    assert_eq!(fs.names("/flat/d").await, ["empty/", "moved"]);
    for refused in [fs.rename("/flat/d", "/flat/e").await, fs.delete("/flat/d", true).await] {
        assert_exception(&refused, 400, "UnsupportedOperationException", "a flat bucket cannot");
    }
    assert_exception(&fs.delete("/flat/d", false).await, 403, "PathIsNotEmptyDirectoryException", "");
    assert!(boolean(fs.delete("/flat/d/empty", false).await));
    assert_eq!(fs.names("/flat/d").await, ["moved"]);

    s3.set_versioning("flat", "Enabled").await.unwrap();
    assert_exception(&fs.rename("/flat/d/moved", "/flat/d/file").await, 403, "IOException", "versioning");
    assert_exception(&fs.call(Method::POST, "/flat/d/moved", "APPEND").await, 403, "IOException", "versioning");
    assert!(boolean(fs.delete("/flat/d/moved", false).await));
    assert_eq!(s3.list_versions("flat", "d/moved").await.unwrap().len(), 2);
}
