//! What a bucket's CORS rules let a real browser do.

use http::Method;
use ozone_e2e::{LocalCluster, until};

use super::fixture::{Bucket, etag, ok, outcome};
use crate::console::browser::Browser;

#[tokio::test]
async fn a_page_uploads_to_a_presigned_url_only_if_a_rule_allows_its_origin() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::new().await;
    let scratch = tempfile::tempdir().unwrap();
    let [allowed, other] = ["dn-0", "dn-1"].map(|node| cluster.node(node)["ops_url"].as_str().unwrap().to_owned());
    let rule = |method: &str| {
        let rule = format!(
            "<AllowedOrigin>{allowed}</AllowedOrigin><AllowedMethod>{method}</AllowedMethod>\
             <AllowedHeader>Content-*</AllowedHeader><ExposeHeader>ETag</ExposeHeader>"
        );
        bucket
            .put("")
            .query("cors", "")
            .body(format!("<CORSConfiguration><CORSRule>{rule}</CORSRule></CORSConfiguration>"))
    };
    assert_eq!(outcome(bucket.get("").query("cors", "")).await, "404 NoSuchCORSConfiguration");
    assert_eq!(outcome(rule("PATCH")).await, "400 InvalidRequest");
    ok(rule("PUT")).await;
    assert_eq!(ok(bucket.get("").query("cors", "")).await.all("AllowedOrigin"), [allowed.as_str()]);

    let browser = Browser::start(scratch.path()).await;
    let url = bucket.put("key").presigned(600).url();
    let upload = format!(
        "const request = {{method: 'PUT', body: 'hello', headers: {{'Content-Type': 'image/png'}}}};
         return fetch('{url}', request).then(answer => answer.headers.get('ETag'), () => 'blocked');"
    );
    browser.open(&other).await;
    assert_eq!(browser.run(&upload).await, "blocked");
    bucket.assert_empty().await;
    browser.open(&allowed).await;
    assert_eq!(browser.run(&upload).await, etag("hello"));
    browser.quit().await;

    let preflight = bucket.s3.request(Method::OPTIONS, &bucket.name, "key").anonymous().header("origin", &allowed);
    let asking = |method| preflight.clone().header("access-control-request-method", method);
    assert_eq!(outcome(preflight.clone()).await, "400 InvalidRequest");
    assert_eq!(outcome(asking("DELETE")).await, "403 AccessForbidden");
    assert_eq!(outcome(asking("PUT").header("access-control-request-headers", "x-other")).await, "403 AccessForbidden");
    ok(bucket.delete("").query("cors", "")).await;
    until("the rule has gone", async || outcome(asking("PUT")).await, |seen| seen == "403 AccessForbidden").await;
}
