//! Versions and delete markers, and the listing of both.

use ozone_e2e::s3::{Form, ListedVersion, Request, Response, xml};
use ozone_e2e::{LocalCluster, until};
use serde_json::json;

use super::fixture::{Bucket, etag, http_date, ok, outcome};
use super::multipart::Upload;

const MARKER: &str = "x-amz-delete-marker";
/// This has the form of a version id, and no version has it.
pub const UNKNOWN_ID: &str = "00000000000000010000000000000001";
pub const TAGS: &str = "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>";

impl Bucket {
    pub async fn versioned() -> Self {
        let bucket = Self::new().await;
        bucket.set_versioning("Enabled").await;
        bucket
    }

    pub async fn set_versioning(&self, status: &str) {
        self.s3.set_versioning(&self.name, status).await.unwrap();
    }

    /// Writes a version, and returns its id.
    pub async fn write(&self, key: &str, body: &'static str) -> String {
        self.s3.put_version(&self.name, key, body.into()).await.unwrap()
    }

    /// Adds a delete marker, and returns its id.
    pub async fn hide(&self, key: &str) -> String {
        id_of(&ok(self.delete(key)).await)
    }

    pub fn remove(&self, key: &str, id: &str) -> Request {
        self.delete(key).query("versionId", id)
    }

    /// A DeleteObjects of these keys and version ids. An empty id is left out.
    pub fn remove_many(&self, versions: &[(&str, &str)]) -> Request {
        let object = |(key, id): &(&str, &str)| match *id {
            "" => format!("<Object><Key>{key}</Key></Object>"),
            id => format!("<Object><Key>{key}</Key><VersionId>{id}</VersionId></Object>"),
        };
        let objects: String = versions.iter().map(object).collect();
        self.post("").query("delete", "").body(format!("<Delete>{objects}</Delete>"))
    }

    pub fn copy_version(&self, to: &str, key: &str, id: &str) -> Request {
        self.put(to).header("x-amz-copy-source", format!("{}/{key}?versionId={id}", self.name))
    }

    /// The ids of the versions and delete markers under a prefix, in the order of the listing.
    pub async fn ids(&self, prefix: &str) -> Vec<String> {
        self.s3.list_versions(&self.name, prefix).await.unwrap().into_iter().map(|version| version.id).collect()
    }
}

pub fn id_of(response: &Response) -> String {
    response.version_id().unwrap().to_owned()
}

/// The status, and the two headers that name a delete marker.
fn marker_of(response: &Response) -> (u16, Option<&str>, Option<&str>) {
    (response.status, response.header(MARKER), response.version_id())
}

fn list(bucket: &Bucket) -> Request {
    bucket.get("").query("versions", "")
}

/// The request for the page after this one, if there is one.
fn next_page(first: &Request, page: &Response) -> Option<Request> {
    let next = first.clone().query("key-marker", page.first("NextKeyMarker")?);
    Some(next.query("version-id-marker", page.first("NextVersionIdMarker").unwrap_or_default()))
}

#[tokio::test]
async fn versioning_reads_back_and_a_faulty_configuration_changes_nothing() {
    let bucket = Bucket::new().await;
    let status = async || ok(bucket.get("").query("versioning", "")).await.first("Status");
    let put = |content: &str| {
        let document = format!("<VersioningConfiguration>{content}</VersioningConfiguration>");
        bucket.put("").query("versioning", "").body(document)
    };
    let enabled = "<Status>Enabled</Status>";
    for (request, code, named) in [
        (put(""), "MalformedXML", "Status"),
        (put("<Status>Disabled</Status>"), "MalformedXML", "Enabled or Suspended"),
        (put(&format!("{enabled}<ExcludeFolders>true</ExcludeFolders>")), "MalformedXML", "ExcludeFolders"),
        (put(&format!("{enabled}<MfaDelete>Enabled</MfaDelete>")), "NotImplemented", "MFA delete"),
        (put(enabled).header("x-amz-mfa", "serial 123456"), "NotImplemented", "x-amz-mfa"),
    ] {
        let error = request.send().await.unwrap_err();
        assert!(error.code == code && error.message.contains(named), "{named}: {error}");
    }
    assert_eq!(status().await, None);
    assert_eq!(ok(bucket.put("key").body("x")).await.version_id(), None);
    for state in ["Enabled", "Suspended", "Enabled"] {
        ok(put(&format!("<Status>{state}</Status><MfaDelete>Disabled</MfaDelete>"))).await;
        assert_eq!(status().await.unwrap(), state);
    }
}

#[tokio::test]
async fn every_kind_of_write_names_the_version_that_it_adds() {
    let bucket = Bucket::with_keys(&["key"]).await;
    bucket.set_versioning("Enabled").await;
    let upload = Upload::create(&bucket, "key", &[]).await;
    ok(upload.part(1).body("parts")).await;
    let mut written = vec![("null".to_owned(), "key")];
    for (request, body) in [
        (bucket.put("key").body("put"), "put"),
        (bucket.post("").form(Form::new("key", "form")), "form"),
        (upload.complete(&[(1, &"parts".into())]), "parts"),
        (bucket.copy_version("key", "key", "null"), "key"),
    ] {
        written.insert(0, (id_of(&ok(request).await), body));
    }
    assert_eq!(bucket.ids("").await, written.iter().map(|(id, _)| id.as_str()).collect::<Vec<_>>());
    assert_eq!(id_of(&ok(bucket.head("key")).await), written[0].0);
    for (id, body) in &written {
        let read = ok(bucket.get("key").query("versionId", id)).await;
        assert_eq!((read.text(), &id_of(&read)), (*body, id));
    }
}

#[tokio::test]
async fn an_operation_that_names_a_version_acts_on_it_alone() {
    let bucket = Bucket::versioned().await;
    let old = bucket.write("key", "old").await;
    let new = bucket.write("key", "newer").await;
    let on_old = async |request: Request| {
        let response = ok(request.query("versionId", &old)).await;
        assert_eq!(id_of(&response), old);
        response
    };
    let tags = || bucket.get("key").query("tagging", "");
    let acl = || bucket.get("key").query("acl", "");
    on_old(bucket.put("key").query("tagging", "").body(TAGS)).await;
    on_old(bucket.put("key").query("acl", "").header("x-amz-acl", "authenticated-read")).await;
    assert_eq!([on_old(tags()).await.all("Value").len(), ok(tags()).await.all("Value").len()], [1, 0]);
    assert_eq!([on_old(acl()).await.all("URI").len(), ok(acl()).await.all("URI").len()], [1, 0]);
    on_old(bucket.delete("key").query("tagging", "")).await;
    assert!(on_old(tags()).await.all("Value").is_empty());

    let attributes = bucket.get("key").query("attributes", "").header("x-amz-object-attributes", "ObjectSize");
    assert_eq!(on_old(attributes).await.all("ObjectSize"), ["3"]);
    assert_eq!(on_old(bucket.get("key").header("range", "bytes=1-")).await.text(), "ld");

    let upload = Upload::create(&bucket, "parts", &[]).await;
    let source = format!("{}/key?versionId={old}", bucket.name);
    for (copy, id, body) in [
        (bucket.copy_version("copy", "key", &old), &old, "old"),
        (upload.part(1).header("x-amz-copy-source", source), &old, "old"),
        (bucket.put("copy").copy_of(&bucket.name, "key"), &new, "newer"),
    ] {
        let copied = ok(copy).await;
        assert_eq!(copied.header("x-amz-copy-source-version-id"), Some(id.as_str()));
        assert_eq!(copied.all("ETag"), [etag(body)]);
    }
    assert_eq!(bucket.ids("key").await, [new, old]);
}

#[tokio::test]
async fn an_id_that_names_no_version_of_the_key_changes_nothing() {
    let bucket = Bucket::versioned().await;
    let id = bucket.write("key", "x").await;
    let of_other_key = bucket.write("other", "x").await;
    for wrong in [UNKNOWN_ID, &of_other_key, "null"] {
        for request in [bucket.get("key"), bucket.put("key").query("tagging", "").body(TAGS)] {
            let answer = request.query("versionId", wrong).exchange().await.unwrap();
            assert_eq!([answer.all("Code"), answer.all("VersionId")].concat(), ["NoSuchVersion", wrong]);
        }
        assert_eq!(outcome(bucket.copy_version("copy", "key", wrong)).await, "404 NoSuchVersion");
        assert_eq!(outcome(bucket.remove("key", wrong)).await, "204");
    }
    for malformed in ["", "7", "NULL", &format!("{id}0")] {
        assert_eq!(outcome(bucket.remove("key", malformed)).await, "400 InvalidArgument", "{malformed}");
    }
    assert_eq!(outcome(bucket.copy_version("copy", "key", "7")).await, "400 InvalidArgument");
    assert_eq!(outcome(bucket.put("key").query("versionId", &id).body("y")).await, "501 NotImplemented");
    assert_eq!(bucket.ids("").await, [id, of_other_key]);
}

#[tokio::test]
async fn a_suspended_bucket_replaces_its_one_null_version_and_keeps_those_with_ids() {
    let bucket = Bucket::with_keys(&["key"]).await;
    bucket.set_versioning("Enabled").await;
    let kept = bucket.write("key", "kept").await;
    assert_eq!(bucket.ids("").await, [&kept, "null"]);
    bucket.set_versioning("Suspended").await;
    for body in ["first", "second"] {
        assert_eq!(ok(bucket.put("key").body(body)).await.version_id(), None);
        assert_eq!(bucket.ids("").await, ["null", &kept]);
        assert_eq!(ok(bucket.get("key").query("versionId", "null")).await.text(), body);
    }
    assert_eq!(marker_of(&ok(bucket.delete("key")).await), (204, Some("true"), Some("null")));
    assert_eq!(bucket.ids("").await, ["null", &kept]);
    ok(bucket.remove("key", "null")).await;
    assert_eq!(bucket.read("key").await, "kept");
}

#[tokio::test]
async fn deleting_the_newest_version_or_marker_makes_the_one_before_current() {
    let bucket = Bucket::versioned().await;
    let first = bucket.write("key", "first").await;
    let second = bucket.write("key", "second").await;
    let marker = bucket.hide("key").await;
    bucket.assert_empty().await;
    assert_eq!(outcome(bucket.delete("")).await, "409 BucketNotEmpty");
    for (id, is_marker, current) in [(&marker, Some("true"), "second"), (&second, None, "first")] {
        assert_eq!(marker_of(&ok(bucket.remove("key", id)).await), (204, is_marker, Some(id.as_str())));
        assert_eq!(bucket.read("key").await, current);
        assert_eq!(ok(bucket.get("").query("list-type", 2)).await.all("ETag"), [etag(current)]);
    }
    ok(bucket.remove("key", &first)).await;
    ok(bucket.delete("")).await;
}

#[tokio::test]
async fn a_delete_marker_reads_as_404_and_by_its_id_as_405() {
    let bucket = Bucket::versioned().await;
    bucket.write("key", "x").await;
    let marker = bucket.hide("key").await;
    let listed_time = http_date(&ok(list(&bucket)).await.first("LastModified").unwrap());
    for read in [bucket.get("key"), bucket.head("key"), bucket.get("key").query("tagging", "")] {
        assert_eq!(marker_of(&read.clone().exchange().await.unwrap()), (404, Some("true"), Some(&*marker)));
        let by_id = read.query("versionId", &marker).exchange().await.unwrap();
        assert_eq!(marker_of(&by_id), (405, Some("true"), Some(&*marker)));
        assert_eq!([by_id.header("allow"), by_id.header("last-modified")], [Some("DELETE"), Some(&*listed_time)]);
    }
    assert_eq!(marker_of(&bucket.head("never").exchange().await.unwrap()), (404, Some("false"), None));
    let copy = bucket.put("copy").copy_of(&bucket.name, "key");
    assert_eq!(marker_of(&copy.exchange().await.unwrap()), (404, None, None));
    assert_eq!(outcome(bucket.copy_version("copy", "key", &marker)).await, "400 InvalidRequest");
}

#[tokio::test]
async fn a_condition_sees_no_object_behind_a_delete_marker() {
    let bucket = Bucket::versioned().await;
    let old = bucket.write("key", "old").await;
    let create = || bucket.put("key").header("if-none-match", "*").body("new");
    assert_eq!(outcome(create()).await, "412 PreconditionFailed");
    bucket.hide("key").await;
    assert_eq!(outcome(bucket.put("key").header("if-match", etag("old"))).await, "404 NoSuchKey");
    assert_eq!(outcome(create()).await, "200");
    // A condition on a delete by id is about that version.
    assert_eq!(outcome(bucket.remove("key", &old).header("if-match", etag("new"))).await, "412 PreconditionFailed");
    assert_eq!(outcome(bucket.remove("key", &old).header("if-match", etag("old"))).await, "204");
    assert_eq!(bucket.ids("").await.len(), 2);
}

#[tokio::test]
async fn a_batch_delete_reports_each_marker_and_the_audit_log_has_each_version() {
    let bucket = Bucket::versioned().await;
    let version = bucket.write("a", "x").await;
    let old_marker = bucket.hide("b").await;
    let answer = ok(bucket.remove_many(&[("x", "7"), ("a", &version), ("b", &old_marker), ("c", "")])).await;
    let [new_marker] = bucket.ids("").await.try_into().unwrap();
    let fields = |entry| {
        ["Key", "VersionId", "DeleteMarker", "DeleteMarkerVersionId"].map(|name| xml::texts(entry, name).concat())
    };
    let deleted: Vec<_> = xml::elements(answer.text(), "Deleted").into_iter().map(fields).collect();
    assert_eq!(
        deleted,
        [["a", &version, "", ""], ["b", &old_marker, "true", &old_marker], ["c", "", "true", &new_marker]]
    );
    assert_eq!(answer.all("Code"), ["InvalidArgument"]);

    let single = ok(bucket.remove("c", &new_marker).header("x-amz-bypass-governance-retention", true)).await;
    for (response, details) in [
        (answer, json!(["x", format!("a?versionId={version}"), format!("b?versionId={old_marker}"), "c"])),
        (single, json!([format!("versionId={new_marker}"), "x-amz-bypass-governance-retention"])),
    ] {
        let id = response.header("x-amz-request-id").unwrap();
        let find = async || LocalCluster::shared().audit("s3g-0").into_iter().find(|record| record["request_id"] == id);
        assert_eq!(until("the record is written", find, Option::is_some).await.unwrap()["details"], details);
    }
}

#[tokio::test]
async fn pages_of_any_size_list_versions_and_markers_in_one_order() {
    let bucket = Bucket::with_keys(&["a", "a/b", "plain"]).await;
    bucket.set_versioning("Enabled").await;
    let first = bucket.write("a", "1").await;
    let marker = bucket.hide("a").await;
    let second = bucket.write("a", "2").await;
    let lone = bucket.hide("a b").await;
    let nested = bucket.hide("a/b").await;
    let expected = [
        ("a", second.as_str(), true, false),
        ("a", &marker, false, true),
        ("a", &first, false, false),
        ("a", "null", false, false),
        ("a%20b", &lone, true, true),
        ("a/b", &nested, true, true),
        ("a/b", "null", false, false),
        ("plain", "null", true, false),
    ];
    for size in 1..=expected.len() {
        let first = list(&bucket).query("max-keys", size);
        let mut listed: Vec<ListedVersion> = Vec::new();
        let mut request = Some(first.clone());
        while let Some(plain) = request {
            assert!(listed.len() < expected.len(), "the listing goes on after {listed:?}");
            listed.extend(ok(plain.clone().query("encoding-type", "url")).await.versions());
            request = next_page(&first, &ok(plain).await);
        }
        let listed: Vec<_> = listed.iter().map(|it| (&*it.key, &*it.id, it.is_latest, it.is_marker)).collect();
        assert_eq!(listed, expected, "pages of {size}");
    }
    let after_key = ok(list(&bucket).query("key-marker", "a/b")).await;
    assert_eq!(after_key.all("Key"), ["plain"]);
    assert_eq!(outcome(list(&bucket).query("version-id-marker", &first)).await, "400 InvalidArgument");
    let malformed = list(&bucket).query("key-marker", "a").query("version-id-marker", "7");
    assert_eq!(outcome(malformed).await, "400 InvalidArgument");
}

#[tokio::test]
async fn a_listing_goes_on_after_a_version_that_was_deleted_between_its_pages() {
    let bucket = Bucket::versioned().await;
    bucket.write("a", "oldest").await;
    bucket.set_versioning("Suspended").await;
    ok(bucket.put("a").body("null")).await;
    bucket.set_versioning("Enabled").await;
    bucket.write("a", "newer").await;
    bucket.hide("a").await;
    bucket.write("b", "x").await;
    let all = bucket.ids("").await;
    assert_eq!(all.len(), 5);

    // This is how a tool empties a bucket, but the newest entry stays so that a repeat would show.
    let first = list(&bucket).query("max-keys", 1);
    let mut listed = Vec::new();
    let mut request = Some(first.clone());
    while let Some(next) = request {
        let page = ok(next).await;
        let [version] = page.versions().try_into().unwrap();
        assert!(!listed.contains(&version.id), "{version:?} is repeated");
        if !listed.is_empty() {
            ok(bucket.remove(&version.key, &version.id)).await;
        }
        listed.push(version.id);
        request = next_page(&first, &page);
    }
    assert_eq!(listed, all);
}

#[tokio::test]
async fn a_prefix_whose_keys_are_all_deleted_is_listed_only_with_the_versions() {
    let bucket = Bucket::versioned().await;
    for key in ["gone/a", "gone/b", "kept/a"] {
        bucket.write(key, "x").await;
    }
    ok(bucket.remove_many(&[("gone/a", ""), ("gone/b", "")])).await;
    for (request, expected) in [
        (bucket.get(""), &["", "kept/"][..]),
        (bucket.get("").query("list-type", 2), &["", "kept/"]),
        (list(&bucket), &["", "gone/", "kept/"]),
    ] {
        let mut prefixes = ok(request.query("delimiter", "/")).await.all("Prefix");
        prefixes.sort();
        assert_eq!(prefixes, expected);
    }
}

#[tokio::test]
async fn a_listing_has_each_versions_metadata_and_a_snapshot_has_the_current_versions() {
    let bucket = Bucket::versioned().await;
    for colour in ["red", "blue"] {
        ok(bucket.put("key").header("x-amz-meta-colour", colour).body(colour)).await;
    }
    bucket.write("hidden", "x").await;
    bucket.hide("hidden").await;
    assert_eq!(ok(list(&bucket).query("metadata", true)).await.all("X-Amz-Meta-Colour"), ["blue", "red"]);

    LocalCluster::shared().ozone(&["snapshot", "create", &bucket.name, "then"]).await;
    bucket.write("key", "green").await;
    let page = ok(list(&bucket).query("prefix", ".snapshot/then/")).await;
    assert_eq!([page.all("Key"), page.all("ETag")].concat(), [".snapshot/then/key", &etag("blue")]);
    // A tool that lists versions reads each by the id that it was listed with.
    let [listed] = page.versions().try_into().unwrap();
    assert_eq!(ok(bucket.get(&listed.key).query("versionId", &listed.id)).await.text(), "blue");
}
