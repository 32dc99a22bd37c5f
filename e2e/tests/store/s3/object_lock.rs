//! Retention, legal holds, and a bucket's default retention.

use std::time::{Duration, SystemTime};

use ozone_e2e::s3::{Form, Request};
use ozone_e2e::{LocalCluster, until};

use super::decisions::{DENIED, assert_outcomes};
use super::fixture::{Bucket, ok, outcome, unique_name};
use super::multipart::Upload;
use super::versions::id_of;

pub const MODE: &str = "x-amz-object-lock-mode";
pub const UNTIL: &str = "x-amz-object-lock-retain-until-date";
pub const HOLD: &str = "x-amz-object-lock-legal-hold";
pub const BYPASS: &str = "x-amz-bypass-governance-retention";
pub const LATE: &str = "2140-01-01T00:00:00.250Z";
const LATER: &str = "2141-01-01T00:00:00.000Z";
const DAY: Duration = Duration::from_hours(24);

impl Bucket {
    pub async fn locked() -> Self {
        let bucket = Self { s3: LocalCluster::shared().s3(), name: unique_name() };
        ok(bucket.put("").header("x-amz-bucket-object-lock-enabled", "True")).await;
        bucket
    }

    pub fn retain(&self, key: &str, mode: &str, until: &str) -> Request {
        let document = format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{until}</RetainUntilDate></Retention>");
        self.put(key).query("retention", "").body(document)
    }

    pub fn hold(&self, key: &str, status: &str) -> Request {
        self.put(key).query("legal-hold", "").body(format!("<LegalHold><Status>{status}</Status></LegalHold>"))
    }

    /// Sets the lock with this default retention, or with none if it is empty.
    pub fn configure_lock(&self, default: &str) -> Request {
        self.put("").query("object-lock", "").body(configuration(default))
    }

    /// The mode, the date and the legal hold in the headers of a read. One that is absent is empty.
    pub async fn lock_of(&self, key: &str) -> [String; 3] {
        let head = ok(self.head(key)).await;
        [MODE, UNTIL, HOLD].map(|name| head.header(name).unwrap_or_default().to_owned())
    }
}

fn configuration(default: &str) -> String {
    let rule = match default {
        "" => String::new(),
        default => format!("<Rule><DefaultRetention>{default}</DefaultRetention></Rule>"),
    };
    format!(
        "<ObjectLockConfiguration xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">\
         <ObjectLockEnabled>Enabled</ObjectLockEnabled>{rule}</ObjectLockConfiguration>"
    )
}

pub fn from_now(duration: Duration) -> String {
    humantime::format_rfc3339_millis(SystemTime::now() + duration).to_string()
}

/// Writes the keys `put`, `copy`, `form` and `parts`, each in its own way and with these headers.
async fn write_in_every_way(bucket: &Bucket, headers: &[(&str, &str)]) -> [(&'static str, String); 4] {
    let with_headers = |request| headers.iter().fold(request, |it: Request, (name, value)| it.header(name, value));
    let form = headers.iter().fold(Form::new("form", "x"), |form, (name, value)| form.field(name, value));
    let upload = Upload::create(bucket, "parts", headers).await;
    ok(upload.part(1).body("x")).await;
    [
        ("put", id_of(&ok(with_headers(bucket.put("put").body("x"))).await)),
        ("copy", id_of(&ok(with_headers(bucket.put("copy").copy_of(&bucket.name, "put"))).await)),
        ("form", id_of(&ok(bucket.post("").form(form)).await)),
        ("parts", id_of(&ok(upload.complete(&[(1, &"x".into())])).await)),
    ]
}

#[tokio::test]
async fn a_lock_needs_versioning_keeps_it_enabled_and_reads_back() {
    let bucket = Bucket::new().await;
    assert_eq!(outcome(bucket.configure_lock("")).await, "409 InvalidBucketState");
    bucket.set_versioning("Suspended").await;
    assert_eq!(outcome(bucket.configure_lock("")).await, "409 InvalidBucketState");
    bucket.set_versioning("Enabled").await;
    let read = async |bucket: &Bucket| ok(bucket.get("").query("object-lock", "")).await.text().to_owned();
    for default in ["<Mode>GOVERNANCE</Mode><Days>30</Days>", "<Mode>COMPLIANCE</Mode><Years>7</Years>", ""] {
        ok(bucket.configure_lock(default)).await;
        assert!(read(&bucket).await.ends_with(&configuration(default)), "{default}");
    }
    assert_outcomes(vec![
        (bucket.configure_lock("<Mode>GOVERNANCE</Mode>"), "400 MalformedXML"),
        (bucket.configure_lock("<Mode>governance</Mode><Days>1</Days>"), "400 MalformedXML"),
        (bucket.configure_lock("<Mode>GOVERNANCE</Mode><Days>1</Days><Years>1</Years>"), "400 MalformedXML"),
        (bucket.configure_lock("<Mode>GOVERNANCE</Mode><Days>1</Days><DefaultEventHold/>"), "400 MalformedXML"),
        (bucket.configure_lock("<Mode>GOVERNANCE</Mode><Days>0</Days>"), "400 InvalidRetentionPeriod"),
        (bucket.configure_lock("<Mode>GOVERNANCE</Mode><Years>101</Years>"), "400 InvalidRetentionPeriod"),
        (bucket.configure_lock("").body(configuration("").replace(">Enabled<", ">Disabled<")), "400 MalformedXML"),
    ])
    .await;
    for bucket in [bucket, Bucket::locked().await] {
        assert_eq!(bucket.s3.set_versioning(&bucket.name, "Suspended").await.unwrap_err().code, "InvalidBucketState");
        assert!(read(&bucket).await.ends_with(&configuration("")));
    }
}

#[tokio::test]
async fn every_kind_of_write_takes_a_lock_from_its_headers_and_a_copy_none_from_its_source() {
    let bucket = Bucket::locked().await;
    for (key, id) in write_in_every_way(&bucket, &[(MODE, "COMPLIANCE"), (UNTIL, LATE), (HOLD, "ON")]).await {
        assert_eq!(bucket.lock_of(key).await, ["COMPLIANCE", LATE, "ON"], "{key}");
        assert_eq!(outcome(bucket.remove(key, &id).header(BYPASS, true)).await, DENIED, "{key}");
    }
    let copy = id_of(&ok(bucket.put("free").copy_of(&bucket.name, "put")).await);
    assert_eq!(bucket.lock_of("free").await, ["", "", ""]);
    ok(bucket.remove("free", &copy)).await;
    ok(bucket.put("off").header(HOLD, "OFF")).await;
    assert_eq!(bucket.lock_of("off").await, ["", "", "OFF"]);
}

#[tokio::test]
async fn the_default_retention_covers_every_kind_of_write_but_no_earlier_version() {
    let bucket = Bucket::locked().await;
    let earlier = bucket.write("earlier", "x").await;
    ok(bucket.configure_lock("<Mode>GOVERNANCE</Mode><Days>2</Days>")).await;
    let soonest = from_now(2 * DAY - Duration::from_secs(1));
    for (key, id) in write_in_every_way(&bucket, &[]).await {
        let [mode, until, _] = bucket.lock_of(key).await;
        assert!(mode == "GOVERNANCE" && soonest <= until && until <= from_now(2 * DAY), "{key}: {mode} {until}");
        assert_eq!(outcome(bucket.remove(key, &id)).await, DENIED, "{key}");
    }
    ok(bucket.remove("earlier", &earlier)).await;
    let tomorrow = from_now(DAY);
    ok(bucket.put("own").header(MODE, "COMPLIANCE").header(UNTIL, &tomorrow)).await;
    assert_eq!(bucket.lock_of("own").await, ["COMPLIANCE", &tomorrow, ""]);
}

#[tokio::test]
async fn a_compliance_date_can_be_extended_and_never_shortened() {
    let bucket = Bucket::locked().await;
    let id = bucket.write("key", "locked").await;
    bucket.write("key", "newer").await;
    let retain = |mode, until| bucket.retain("key", mode, until).query("versionId", &id).header(BYPASS, true);
    let read = || bucket.get("key").query("retention", "");
    assert_outcomes(vec![
        (retain("COMPLIANCE", LATE), "200"),
        (retain("COMPLIANCE", LATE), "200"),
        (retain("COMPLIANCE", LATER), "200"),
        (retain("COMPLIANCE", LATE), DENIED),
        (retain("GOVERNANCE", LATER), DENIED),
        (retain("", "").body("<Retention/>"), DENIED),
        (bucket.remove("key", &id).header(BYPASS, true), DENIED),
        (read(), "404 NoSuchObjectLockConfiguration"),
    ])
    .await;
    let retention = ok(read().query("versionId", &id)).await;
    assert_eq!([retention.all("Mode"), retention.all("RetainUntilDate")].concat(), ["COMPLIANCE", LATER]);

    // A delete marker hides a locked version, and is not locked itself.
    let marker = bucket.hide("key").await;
    assert_eq!(bucket.s3.get_version(&bucket.name, "key", &id).await.unwrap(), "locked");
    ok(bucket.remove("key", &marker)).await;
}

#[tokio::test]
async fn governance_yields_to_a_bypass_and_a_legal_hold_does_not() {
    let bucket = Bucket::locked().await;
    let id = bucket.write("key", "x").await;
    let release = || bucket.put("key").query("retention", "").body("<Retention/>");
    let read_hold = || bucket.get("key").query("legal-hold", "");
    assert_outcomes(vec![
        (bucket.retain("key", "GOVERNANCE", LATER), "200"),
        (bucket.retain("key", "GOVERNANCE", LATE), DENIED),
        (bucket.retain("key", "GOVERNANCE", LATE).header(BYPASS, true), "200"),
        (release(), DENIED),
        (release().header(BYPASS, true), "200"),
        (bucket.get("key").query("retention", ""), "404 NoSuchObjectLockConfiguration"),
        (bucket.retain("key", "GOVERNANCE", LATE), "200"),
        (bucket.remove("key", &id).header(BYPASS, false), DENIED),
        (bucket.remove("key", &id).header(BYPASS, "yes"), "400 InvalidArgument"),
        (read_hold(), "404 NoSuchObjectLockConfiguration"),
        (bucket.hold("key", "ON"), "200"),
        (bucket.remove("key", &id).header(BYPASS, true), DENIED),
        (bucket.hold("key", "OFF"), "200"),
    ])
    .await;
    assert_eq!(ok(read_hold()).await.all("Status"), ["OFF"]);

    let free = bucket.write("free", "x").await;
    let both = bucket.remove_many(&[("key", &id), ("free", &free)]);
    let answer = ok(both.clone()).await;
    assert_eq!(answer.all("Code"), ["AccessDenied"]);
    assert!(answer.first("Message").unwrap().contains("object lock"));
    assert_eq!(bucket.ids("").await, [&*id]);
    assert!(ok(both.header(BYPASS, true)).await.all("Code").is_empty());
    ok(bucket.delete("")).await;
}

#[tokio::test]
async fn a_version_can_be_deleted_once_its_date_has_passed_and_no_sooner() {
    let bucket = Bucket::locked().await;
    let date = from_now(Duration::from_secs(5));
    let id = id_of(&ok(bucket.put("key").header(MODE, "COMPLIANCE").header(UNTIL, &date)).await);
    until("the retention has ended", async || outcome(bucket.remove("key", &id)).await, |it| it == "204").await;
    assert!(from_now(Duration::ZERO) >= date);
}

#[tokio::test]
async fn a_lock_that_cannot_hold_is_refused_and_nothing_is_written() {
    let bucket = Bucket::locked().await;
    let id = bucket.write("key", "x").await;
    let unlocked = Bucket::versioned().await;
    unlocked.write("key", "x").await;
    let put = |bucket: &Bucket, mode: &str, until: &str| bucket.put("key").header(MODE, mode).header(UNTIL, until);
    let past = "2001-01-01T00:00:00Z";
    let only_mode = "<Retention><Mode>GOVERNANCE</Mode></Retention>";
    assert_outcomes(vec![
        (bucket.put("key").header(MODE, "GOVERNANCE"), "400 InvalidArgument"),
        (bucket.put("key").header(UNTIL, LATE), "400 InvalidArgument"),
        (bucket.put("key").header(HOLD, "on"), "400 InvalidArgument"),
        (put(&bucket, "FOREVER", LATE), "400 InvalidArgument"),
        (put(&bucket, "GOVERNANCE", "tomorrow"), "400 InvalidArgument"),
        (put(&bucket, "GOVERNANCE", past), "400 InvalidArgument"),
        (bucket.retain("key", "GOVERNANCE", past), "400 InvalidArgument"),
        (bucket.retain("key", "governance", LATE), "400 MalformedXML"),
        (bucket.put("key").query("retention", "").body(only_mode), "400 MalformedXML"),
        (bucket.put("key").query("retention", "").header(BYPASS, true), "400 MalformedXML"),
        (bucket.hold("key", "MAYBE"), "400 MalformedXML"),
        (bucket.hold("missing", "ON"), "404 NoSuchKey"),
        (put(&unlocked, "GOVERNANCE", LATE), "400 InvalidRequest"),
        (unlocked.post("key").query("uploads", "").header(HOLD, "ON"), "400 InvalidRequest"),
        (unlocked.put("copy").copy_of(&unlocked.name, "key").header(HOLD, "ON"), "400 InvalidRequest"),
        (unlocked.retain("key", "GOVERNANCE", LATE), "400 InvalidRequest"),
        (unlocked.hold("key", "ON"), "400 InvalidRequest"),
        (unlocked.get("key").query("retention", ""), "400 InvalidRequest"),
        (unlocked.get("key").query("legal-hold", ""), "400 InvalidRequest"),
    ])
    .await;
    assert_eq!(unlocked.ids("").await.len(), 1);
    assert_eq!((bucket.ids("").await, bucket.lock_of("key").await), (vec![id], Default::default()));
}
