//! Lifecycle rules: how they read back, what they announce, and what they do.

use std::time::Instant;

use chrono::{Days, NaiveDateTime};
use futures::future::join_all;
use ozone_e2e::s3::{Request, Response};
use ozone_e2e::{LocalCluster, content, until};

use super::decisions::assert_outcomes;
use super::fixture::{Bucket, etag, http_date, ok, outcome};
use super::multipart::Upload;
use super::versions::id_of;

const MINIMUM_SIZE: &str = "x-amz-transition-default-minimum-object-size";
const EXPIRATION: &str = "x-amz-expiration";
const CLASS: &str = "x-amz-storage-class";
const AFTER_A_DAY: &str = "<Expiration><Days>1</Days></Expiration>";
const HTTP_DATE: &str = "%a, %d %b %Y %H:%M:%S GMT";

pub fn rule(id: &str, filter: &str, actions: &str) -> String {
    format!("<Rule><ID>{id}</ID>{filter}<Status>Enabled</Status>{actions}</Rule>")
}

fn under(prefix: &str) -> String {
    format!("<Filter><Prefix>{prefix}</Prefix></Filter>")
}

impl Bucket {
    pub fn put_rules(&self, rules: &str) -> Request {
        self.put("").query("lifecycle", "").body(format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>"))
    }

    async fn assert_rules(&self, rules: &str) -> Response {
        let read = ok(self.get("").query("lifecycle", "")).await;
        let (_, content) = read.text().split_once("2006-03-01/\">").unwrap();
        assert_eq!(content, format!("{rules}</LifecycleConfiguration>"));
        read
    }
}

/// The first midnight that is this many days after a time, both as HTTP dates.
fn midnight_after(time: &str, days: u64) -> String {
    let date = NaiveDateTime::parse_from_str(time, HTTP_DATE).unwrap().date() + Days::new(days + 1);
    date.and_hms_opt(0, 0, 0).unwrap().format(HTTP_DATE).to_string()
}

#[tokio::test]
async fn rules_read_back_as_they_were_sent() {
    let bucket = Bucket::new().await;
    let tag = |name: &str| format!("<Tag><Key>{name}</Key><Value>a &amp; b</Value></Tag>");
    let sizes = "<ObjectSizeGreaterThan>0</ObjectSizeGreaterThan><ObjectSizeLessThan>9</ObjectSizeLessThan>";
    let rules = [
        rule("no filter", "", AFTER_A_DAY),
        rule("empty filter", "<Filter></Filter>", "<Expiration><Date>2140-01-01T00:00:00.000Z</Date></Expiration>"),
        rule("empty prefix", "<Prefix></Prefix>", AFTER_A_DAY).replace("Enabled", "Disabled"),
        rule("empty prefix in a filter", &under(""), AFTER_A_DAY),
        rule("tag", &format!("<Filter>{}</Filter>", tag("z")), AFTER_A_DAY),
        rule(
            "and",
            &format!("<Filter><And><Prefix> a/</Prefix>{}{}{sizes}</And></Filter>", tag("z"), tag("a")),
            AFTER_A_DAY,
        ),
        rule("only one in and", "<Filter><And><Prefix>a</Prefix></And></Filter>", AFTER_A_DAY),
        rule(
            "versions",
            "<Prefix>한/</Prefix>",
            "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>\
             <NoncurrentVersionExpiration><NoncurrentDays>7</NoncurrentDays>\
             </NoncurrentVersionExpiration>\
             <AbortIncompleteMultipartUpload><DaysAfterInitiation>3</DaysAfterInitiation>\
             </AbortIncompleteMultipartUpload>",
        ),
    ]
    .concat();
    for (sent, echoed) in
        [(Some("all_storage_classes_128K"), "all_storage_classes_128K"), (None, "varies_by_storage_class")]
    {
        let put = sent.into_iter().fold(bucket.put_rules(&rules), |put, size| put.header(MINIMUM_SIZE, size));
        assert_eq!(ok(put).await.header(MINIMUM_SIZE), Some(echoed));
        assert_eq!(bucket.assert_rules(&rules).await.header(MINIMUM_SIZE), Some(echoed));
    }
    for _ in 0..2 {
        assert_eq!(outcome(bucket.delete("").query("lifecycle", "")).await, "204");
        assert_eq!(outcome(bucket.get("").query("lifecycle", "")).await, "404 NoSuchLifecycleConfiguration");
    }
}

#[tokio::test]
async fn a_faulty_rule_is_refused_by_name_and_the_old_rules_stay() {
    let bucket = Bucket::new().await;
    let good = rule("good", &under("a"), AFTER_A_DAY);
    ok(bucket.put_rules(&good)).await;
    let expire = |when: &str| format!("<Expiration>{when}</Expiration>");
    let to_class = |class| format!("<Transition><Days>1</Days><StorageClass>{class}</StorageClass></Transition>");
    for (filter, actions, named) in [
        ("<Filter><Suffix>.log</Suffix></Filter>", AFTER_A_DAY.to_owned(), "Suffix"),
        ("<Prefix>a</Prefix><Filter/>", AFTER_A_DAY.to_owned(), "Prefix"),
        ("", format!("{AFTER_A_DAY}<DelMarkerExpiration/>"), "DelMarkerExpiration"),
        ("", expire("<Days>1</Days><ExpiredObjectAllVersions>true</ExpiredObjectAllVersions>"), "AllVersions"),
        ("", AFTER_A_DAY.repeat(2), "more than one Expiration"),
        ("", expire("<Days>soon</Days>"), "Days"),
        ("", expire("<Days>-1</Days>"), "Days"),
        ("", expire("<Days>0</Days>"), "Days"),
        ("", expire("<Date>2140-01-01T12:00:00Z</Date>"), "midnight"),
        ("", to_class("GLACIER"), "GLACIER"),
        // The shared cluster has too few datanodes for an erasure code.
        ("", to_class("STANDARD_IA"), "datanodes"),
        ("", String::new(), "action"),
    ] {
        let error = bucket.put_rules(&(good.clone() + &rule("faulty", filter, &actions))).send().await.unwrap_err();
        assert!(error.status == 400 && error.message.contains("faulty") && error.message.contains(named), "{error}");
    }
    let too_many: String = (0..=1000).map(|number| rule(&number.to_string(), "", AFTER_A_DAY)).collect();
    assert_eq!(bucket.put_rules(&too_many).send().await.unwrap_err().status, 400);
    assert_outcomes(vec![
        (bucket.put_rules(""), "400 MalformedXML"),
        (bucket.put_rules(&good.replace("Enabled", "enabled")), "400 MalformedXML"),
        (bucket.put_rules(&good.repeat(2)), "400 InvalidArgument"),
        (bucket.put_rules(&good).header(MINIMUM_SIZE, "none"), "400 InvalidArgument"),
    ])
    .await;
    bucket.assert_rules(&good).await;
}

#[tokio::test]
async fn replies_announce_the_midnight_at_which_an_object_expires_or_an_upload_is_aborted() {
    let bucket = Bucket::versioned().await;
    let abort = "<AbortIncompleteMultipartUpload><DaysAfterInitiation>2</DaysAfterInitiation>\
                 </AbortIncompleteMultipartUpload>";
    let days = |count| format!("<Expiration><Days>{count}</Days></Expiration>");
    let rules = rule("late", &under("logs"), &days(9)) + &rule("old logs", &under("logs/"), &(days(3) + abort));
    ok(bucket.put_rules(&rules)).await;

    let upload = Upload::create(&bucket, "logs/a", &[]).await;
    ok(upload.part(1).body("x")).await;
    let old = bucket.write("logs/a", "x").await;
    for write in [
        bucket.put("logs/a").body("x"),
        bucket.copy_version("logs/a", "logs/a", &old),
        upload.complete(&[(1, &"x".into())]),
    ] {
        let written = ok(write).await;
        let read = ok(bucket.head("logs/a")).await;
        let due = midnight_after(read.header("last-modified").unwrap(), 3);
        let expected = format!("expiry-date=\"{due}\", rule-id=\"old%20logs\"");
        assert_eq!([written.header(EXPIRATION), read.header(EXPIRATION)], [Some(&*expected); 2]);
    }
    for request in [bucket.get("logs/a").query("versionId", &old), bucket.put("other"), bucket.get("other")] {
        assert_eq!(ok(request).await.header(EXPIRATION), None);
    }

    let created = ok(bucket.post("logs/b").query("uploads", "")).await;
    let initiated = ok(bucket.get("").query("uploads", "")).await.first("Initiated").unwrap();
    let due = midnight_after(&http_date(&initiated), 2);
    let listed = ok(bucket.get("logs/b").query("uploadId", created.first("UploadId").unwrap())).await;
    for reply in [created, listed] {
        let headers = [reply.header("x-amz-abort-date"), reply.header("x-amz-abort-rule-id")];
        assert_eq!(headers, [Some(&*due), Some("old%20logs")]);
    }
}

#[tokio::test]
async fn rules_act_on_what_they_select_and_cold_objects_stay_readable() {
    let cluster = LocalCluster::quick(5, "om.lifecycle-day=1s").await;
    tokio::join!(
        each_way_to_name_the_whole_bucket_selects_all_of_it(&cluster),
        a_filter_spares_what_it_does_not_select(&cluster),
        an_old_version_ages_from_when_it_was_replaced(&cluster),
        an_object_that_is_written_again_starts_a_new_life(&cluster),
        a_cold_object_is_the_same_object_and_needs_no_restore(&cluster),
    );
}

async fn each_way_to_name_the_whole_bucket_selects_all_of_it(cluster: &LocalCluster) {
    let mut buckets = Vec::new();
    for filter in ["", "<Filter/>", "<Prefix/>", &under("")] {
        let bucket = Bucket::owned_by(cluster.s3()).await;
        ok(bucket.put("a/b").body("x")).await;
        ok(bucket.put_rules(&rule("all", filter, AFTER_A_DAY))).await;
        buckets.push(bucket);
    }
    for bucket in buckets {
        until("the object has expired", async || bucket.keys().await, Vec::is_empty).await;
    }
}

async fn a_filter_spares_what_it_does_not_select(cluster: &LocalCluster) {
    let bucket = Bucket::owned_by(cluster.s3()).await;
    for (key, tags, body) in
        [("a/other tag", "t=2", "xx"), ("a/small", "t=1", "x"), ("b", "t=1", "xx"), ("a/z", "t=1", "xx")]
    {
        ok(bucket.put(key).header("x-amz-tagging", tags).body(body)).await;
    }
    let kept = Upload::create(&bucket, "b", &[]).await;
    let aborted = Upload::create(&bucket, "a/upload", &[]).await;
    let filter = "<Filter><And><Prefix>a/</Prefix><Tag><Key>t</Key><Value>1</Value></Tag>\
                  <ObjectSizeGreaterThan>1</ObjectSizeGreaterThan></And></Filter>";
    let abort = "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation>\
                 </AbortIncompleteMultipartUpload>";
    let disabled = rule("off", "", AFTER_A_DAY).replace("Enabled", "Disabled");
    ok(bucket.put_rules(&[rule("some", filter, AFTER_A_DAY), rule("abort", &under("a/"), abort), disabled].concat()))
        .await;
    // The upload is the youngest, and a pass takes the uploads last.
    until("the upload is aborted", async || outcome(aborted.list()).await, |it| it == "404 NoSuchUpload").await;
    assert_eq!(bucket.keys().await, ["a/other tag", "a/small", "b"]);
    ok(kept.list()).await;
}

async fn an_old_version_ages_from_when_it_was_replaced(cluster: &LocalCluster) {
    let bucket = Bucket::owned_by(cluster.s3()).await;
    bucket.set_versioning("Enabled").await;
    let old = bucket.write("key", "old").await;
    bucket.write("timer", "x").await;
    bucket.hide("timer").await;
    let actions = "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>\
                   <NoncurrentVersionExpiration><NoncurrentDays>3</NoncurrentDays></NoncurrentVersionExpiration>";
    ok(bucket.put_rules(&rule("old", "", actions))).await;
    until("a version and its marker are gone", async || bucket.ids("timer").await, Vec::is_empty).await;

    // The version is now older than the rule's three days, and must still get all of them.
    let replaced = Instant::now();
    let new = bucket.write("key", "new").await;
    until("the old version is gone", async || bucket.ids("key").await, |ids| !ids.contains(&old)).await;
    assert!(replaced.elapsed().as_secs() >= 3, "{:?}", replaced.elapsed());
    assert_eq!(bucket.ids("").await, [new]);
}

async fn an_object_that_is_written_again_starts_a_new_life(cluster: &LocalCluster) {
    let bucket = Bucket::owned_by(cluster.s3()).await;
    let tagged = "<Filter><Tag><Key>expire</Key><Value>yes</Value></Tag></Filter>";
    let keys: Vec<_> = (0..20).map(|number| format!("{number:02}")).collect();
    for key in keys.iter().map(String::as_str).chain(["timer"]) {
        ok(bucket.put(key).header("x-amz-tagging", "expire=yes")).await;
    }
    // The date has passed, so the pass that this starts races the writes, which the rule does not select.
    ok(bucket.put_rules(&rule("past", tagged, "<Expiration><Date>2001-01-01T00:00:00Z</Date></Expiration>"))).await;
    join_all(keys.iter().map(|key| ok(bucket.put(key)))).await;
    let left = until("the pass has ended", async || bucket.keys().await, |left| !left.contains(&"timer".into())).await;
    assert_eq!(left, keys);
}

async fn a_cold_object_is_the_same_object_and_needs_no_restore(cluster: &LocalCluster) {
    let bucket = Bucket::owned_by(cluster.s3()).await;
    bucket.set_versioning("Enabled").await;
    let body = content(1, 200_000);
    let old = id_of(&ok(bucket.put("moved").body(body.clone())).await);
    ok(bucket.put("moved").body(body.clone())).await;
    ok(bucket.put("put").header(CLASS, "GLACIER_IR").body(body.clone())).await;
    let identity = async || {
        let head = ok(bucket.head("moved")).await;
        ["etag", "last-modified", "x-amz-version-id"].map(|name| head.header(name).unwrap().to_owned())
    };
    let before = identity().await;
    let actions = "<Transition><Days>0</Days><StorageClass>STANDARD_IA</StorageClass></Transition>\
                   <NoncurrentVersionTransition><NoncurrentDays>1</NoncurrentDays>\
                   <StorageClass>GLACIER_IR</StorageClass></NoncurrentVersionTransition>";
    let rules = rule("cold", &under("moved"), actions);
    ok(bucket.put_rules(&rules)).await;
    bucket.assert_rules(&rules).await;
    let classes = async || ok(bucket.get("").query("versions", "")).await.all("StorageClass");
    until("both versions have moved", classes, |classes| classes == &["STANDARD_IA", "GLACIER_IR", "GLACIER_IR"]).await;
    assert_eq!(identity().await, before);

    for (read, class) in [
        (bucket.get("moved"), "STANDARD_IA"),
        (bucket.get("moved").query("versionId", &old), "GLACIER_IR"),
        (bucket.get("put"), "GLACIER_IR"),
    ] {
        let read = ok(read).await;
        assert_eq!([read.header(CLASS), read.header("etag")], [Some(class), Some(&*etag(&body))]);
        assert!(read.body == body);
    }
    let restore = |key| bucket.post(key).query("restore", "").body("<RestoreRequest><Days>1</Days></RestoreRequest>");
    assert_outcomes(vec![(restore("put"), "403 InvalidObjectState"), (restore("missing"), "404 NoSuchKey")]).await;
}
