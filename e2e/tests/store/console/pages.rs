//! What an admin sees and does in a browser.

use ozone_e2e::LocalCluster;
use serde_json::json;

use super::browser::Browser;
use super::client::Console;
use super::{BUCKET, fill, lose_data};

const SAFE: &str = "Yes, your data is safe";

async fn log_in(browser: &Browser, access_key: &str, secret_key: &str) {
    browser.fill("access_key", access_key).await;
    browser.fill("secret_key", secret_key).await;
    browser.click("Log in").await;
}

#[tokio::test]
async fn an_admin_logs_in_follows_a_damaged_container_to_its_keys_and_sees_it_healed() {
    let cluster = LocalCluster::quick(3, "scm.auto-reconcile=false").await;
    let id = fill(&cluster, &["cat.jpg", "dog.jpg"]).await;
    let console = Console::of(&cluster);
    let browser = Browser::start(cluster.scratch()).await;
    browser.open(&console.url).await;
    log_in(&browser, "\"><b>me", &console.secret_key).await;
    browser.expect("[role=alert]", &["These are not the admin's keys."]).await;
    assert_eq!(browser.read("[name=access_key]", "property/value").await, ["\"><b>me"]);
    log_in(&browser, &console.access_key, &console.secret_key).await;
    browser.expect("nav [aria-current]", &["Overview"]).await;
    browser.reload_until("h1", &[SAFE]).await;

    let checksum = cluster.replica(&id, "dn-0").await["checksum"].clone();
    cluster.flip_bit("dn-1", &id, &cluster.stored_form(BUCKET, "cat.jpg").await);
    cluster.container_job("scan", &id).await;
    let name = format!("Container {id}");
    let damaged = cluster.replica(&id, "dn-1").await["checksum"].clone();
    browser.reload_until("h1, tbody th", &["Your data is at risk", &name]).await;
    browser.click("1 container has a damaged replica.").await;
    browser.expect("h1, tbody th", &["Containers", &name]).await;
    browser.click(&name).await;
    browser.expect(".title .badge", &["Damaged", "Diverged"]).await;
    browser.expect("tr:has(.at_risk) :is(th, .badge)", &["dn-1", "Unhealthy", "Differs"]).await;
    let checksums = async || browser.read("[data-label=Checksum] code", "attribute/title").await;
    assert_eq!(checksums().await.iter().filter(|shown| **shown == damaged).count(), 1);
    browser.click("Keys in this container").await;
    browser.expect(".key", &["cat.jpg", "dog.jpg"]).await;

    browser.click(&name).await;
    browser.expect(".note code", &[&format!("ozone admin container reconcile {id} --wait")]).await;
    cluster.container_job("reconcile", &id).await;
    browser.expect(".title .badge", &["Healthy"]).await;
    assert_eq!(json!(checksums().await), json!([checksum, checksum, checksum]));
    browser.click("Overview").await;
    browser.expect("nav [aria-current]", &["Overview"]).await;
    browser.reload_until("h1", &[SAFE]).await;

    browser.click("Log out").await;
    browser.expect("h1", &["Log in to ozone-rs"]).await;
    browser.open(&format!("{}/containers/{id}", console.url)).await;
    log_in(&browser, &console.access_key, &console.secret_key).await;
    browser.expect("h1", &[&name]).await;
    browser.quit().await;
}

#[tokio::test]
async fn keys_stay_text_in_the_pages_and_in_the_csv_and_every_page_fits_a_phone() {
    let cluster = LocalCluster::quick(3, "").await;
    let long = "w".repeat(1024);
    let keys = ["<script>", "<script>alert(1)</script><img src=x>", "=1+1", "a  \"b\", &amp;", &long];
    let id = fill(&cluster, &keys).await;
    let console = Console::of(&cluster);
    let browser = Browser::start(cluster.scratch()).await;
    console.wait_for("safe", "").await;
    lose_data(&cluster, &id);

    browser.open(&format!("{}/scan", console.url)).await;
    log_in(&browser, &console.access_key, &console.secret_key).await;
    browser.click("Scan now").await;
    browser.expect(".key", &keys).await;
    assert!(browser.texts("script, main img").await.is_empty());
    browser.click("Download CSV").await;
    let csv = browser.downloaded("csv").await;
    let cells = ["<script>", &format!("\"{}\"", keys[1]), "'=1+1", "\"a  \"\"b\"\", &amp;\"", &long];
    assert_eq!(csv.lines().count(), 1 + cells.len(), "{csv}");
    for (line, cell) in csv.lines().skip(1).zip(cells) {
        assert!(line.starts_with(&format!("{BUCKET},{cell},missing,block_data_missing,")), "{line}");
    }
    browser.open(&format!("{}/containers/{id}/keys", console.url)).await;
    browser.expect(".key", &keys).await;
    assert!(browser.texts("script, main img").await.is_empty());

    // With these, the pages of the bucket have all of their badges and sections.
    let s3 = cluster.s3();
    s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    s3.enable_object_lock(BUCKET).await.unwrap();
    let rule = "<Rule><Status>Enabled</Status><Filter/><Expiration><Days>9</Days></Expiration></Rule>";
    s3.put_lifecycle(BUCKET, rule).await.unwrap();
    browser.open(&format!("{}/buckets/{BUCKET}", console.url)).await;
    browser.expect(".title .badge", &["Versioning enabled", "Object lock", "Lifecycle rules"]).await;
    browser.reload_until("#lifecycle [data-label=Examined]", &["5"]).await;

    let container = format!("containers/{id}");
    let bucket = format!("buckets/{BUCKET}");
    let mut backgrounds = Vec::new();
    for (width, color_scheme) in [(1280, "light"), (360, "dark"), (360, "light"), (1280, "dark")] {
        browser.emulate(width, color_scheme).await;
        for page in ["", "nodes", "containers", &container, &format!("{container}/keys"), "buckets", &bucket, "scan"] {
            browser.open(&format!("{}/{page}", console.url)).await;
            assert_eq!(browser.texts("footer a").await, ["This page as JSON", "Metrics"], "/{page}");
            let sizes = async |property| browser.read("html, .top nav", property).await;
            assert_eq!(sizes("property/scrollWidth").await, sizes("property/clientWidth").await, "/{page} at {width}");
        }
        backgrounds.extend(browser.read("body", "css/background-color").await);
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
    browser.quit().await;
}
