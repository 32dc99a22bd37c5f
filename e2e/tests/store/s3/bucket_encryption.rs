//! A bucket's own rule for encryption, as a configuration.

use ozone_e2e::s3::{Request, xml};

use super::decisions::assert_outcomes;
use super::fixture::{Bucket, ok, outcome};

const NOT_FOUND: &str = "404 ServerSideEncryptionConfigurationNotFoundError";

pub fn by_default(algorithm: &str, key: &str) -> String {
    let default = format!("<SSEAlgorithm>{algorithm}</SSEAlgorithm>{key}");
    format!("<ApplyServerSideEncryptionByDefault>{default}</ApplyServerSideEncryptionByDefault>")
}

pub fn configuration(rule: &str) -> String {
    format!("<ServerSideEncryptionConfiguration><Rule>{rule}</Rule></ServerSideEncryptionConfiguration>")
}

fn put_rule(bucket: &Bucket, rule: &str) -> Request {
    bucket.put("").query("encryption", "").body(configuration(rule))
}

#[tokio::test]
async fn a_rule_reads_back_until_it_is_deleted_and_a_faulty_one_changes_nothing() {
    let bucket = Bucket::new().await;
    let read = || bucket.get("").query("encryption", "");
    let assert_rule = async |rule: &str| assert_eq!(xml::elements(ok(read()).await.text(), "Rule"), [rule]);
    let plain = by_default("AES256", "") + "<BucketKeyEnabled>true</BucketKeyEnabled>";
    let blocking = "<BucketKeyEnabled>false</BucketKeyEnabled>\
                    <BlockedEncryptionTypes><EncryptionType>SSE-C</EncryptionType></BlockedEncryptionTypes>";
    for rule in [blocking, &plain] {
        ok(put_rule(&bucket, rule)).await;
        assert_rule(rule).await;
    }
    assert_outcomes(vec![
        (put_rule(&bucket, ""), "400 MalformedXML"),
        (put_rule(&bucket, &by_default("DES", "")), "400 MalformedXML"),
        (put_rule(&bucket, &format!("{plain}</Rule><Rule>{plain}")), "400 MalformedXML"),
        (put_rule(&bucket, &by_default("AES256", "<KMSMasterKeyID>key</KMSMasterKeyID>")), "400 InvalidArgument"),
        (put_rule(&bucket, &by_default("aws:kms:dsse", "")), "501 NotImplemented"),
    ])
    .await;
    // The shared cluster has no key service, so it could store no object under this rule.
    put_rule(&bucket, &by_default("aws:kms", "<KMSMasterKeyID>key</KMSMasterKeyID>")).send().await.unwrap_err();
    assert_rule(&plain).await;

    for _ in 0..2 {
        assert_eq!(outcome(bucket.delete("").query("encryption", "")).await, "204");
        assert_eq!(outcome(read()).await, NOT_FOUND);
    }
    // The cluster's default applies again.
    assert_eq!(ok(bucket.put("key").body("x")).await.header("x-amz-server-side-encryption"), Some("AES256"));
}
