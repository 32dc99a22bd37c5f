//! The SDKs, and the libraries that are built on them.

use std::fs;
use std::path::Path;

use http::Method;
use ozone_e2e::{content, eventually};

use crate::browser::Browser;
use crate::shell::{check, run, start_cluster};

#[tokio::test]
async fn boto3() {
    check("AWS_CA_BUNDLE=$CA $CLIENTS/python/bin/python $PROGRAMS/with_boto3.py tree/large").await;
}

#[tokio::test]
async fn boto3_renames_and_appends_in_both_layouts() {
    let cluster = start_cluster().await;
    cluster.s3().create_directory_bucket("lake").await.unwrap();
    let script = "for bucket in data lake; do
            AWS_CA_BUNDLE=$CA $CLIENTS/python/bin/python $PROGRAMS/with_boto3_moves.py $bucket tree/large
        done";
    for scheme in ["http", "https"] {
        run(&cluster, scheme, script).await;
    }
    // Without this check, a script that stored nothing would pass.
    assert!(cluster.metric("s3g-0", "ozone_s3_received_bytes").await > 200 << 20);
}

#[tokio::test]
async fn sdk_for_javascript() {
    check("NODE_EXTRA_CA_CERTS=$CA NODE_PATH=$CLIENTS/node_modules node $PROGRAMS/with_node.cjs tree/large").await;
}

#[tokio::test]
async fn sdk_for_rust() {
    check("SSL_CERT_FILE=$CA $CLIENTS/target/debug/examples/with-rust tree/large").await;
}

#[tokio::test]
async fn smart_open() {
    check("AWS_CA_BUNDLE=$CA $CLIENTS/python/bin/python $PROGRAMS/with_smart_open.py tree/large").await;
}

#[tokio::test]
async fn django_storages() {
    check("AWS_CA_BUNDLE=$CA $CLIENTS/python/bin/python $PROGRAMS/with_django.py tree/large").await;
}

#[tokio::test]
async fn a_browser_uploads_with_a_form() {
    let cluster = start_cluster().await;
    let s3 = cluster.s3();
    let dir = run(&cluster, "http", "$CLIENTS/python/bin/python $PROGRAMS/publish_forms.py").await;
    let file = dir.join("a +b %41");
    fs::write(&file, content(1, 1000)).unwrap();
    let larger_than_allowed = dir.join("larger");
    fs::write(&larger_than_allowed, content(2, 5000)).unwrap();
    let browser = Browser::start(cluster.scratch()).await;
    for version in ["s3", "s3v4"] {
        let submit = async |file: &Path| {
            browser.open(&format!("{}/data/{version}.html", cluster.endpoint())).await;
            browser.fill("file", file.to_str().unwrap()).await;
            browser.click("Upload").await;
        };
        submit(&file).await;
        browser.expect("h1", &["Thank you"]).await;
        let stored = s3.request(Method::GET, "data", &format!("uploads/{version}/a +b %41")).send().await.unwrap();
        assert_eq!(stored.header("x-amz-meta-sender"), Some("browser"));
        assert_eq!(stored.body, fs::read(&file).unwrap());

        submit(&larger_than_allowed).await;
        eventually("the browser shows the refusal", async || {
            let text = browser.run("return document.documentElement.textContent").await.to_string();
            if text.contains("EntityTooLarge") { Ok(()) } else { Err(text) }
        })
        .await;
        assert_eq!(s3.get("data", &format!("uploads/{version}/larger")).await.unwrap_err().status, 404);
    }
    browser.quit().await;
}
