//! SSE-KMS: outages of the key service, destroyed keys, and who may use which key.

use std::fs;

use futures::future::join_all;
use http::Method;
use ozone_core::authority::CertifiedKey;
use ozone_e2e::{content, until};

use super::transit::Health;
use super::{BUCKET, KMS_KEY, SSE, Sse, Store, kms_rule, ok, put_rule, refusal};

const FIRST: Sse = Sse::Kms("first");
const UNAVAILABLE: &str = "503 ServiceUnavailable";

#[tokio::test]
async fn an_outage_gives_503_for_the_objects_that_need_the_key_service_and_harms_no_other() {
    let store = Store::start(1, "").await;
    let body = content(1, 1000);
    for (sse, key) in [(FIRST, "kms"), (Sse::Store, "store"), (Sse::Customer(1), "customer")] {
        ok(store.put(sse, key, &body)).await;
    }
    let others_work = async || {
        store.assert_object(Sse::Store, "store", &body).await;
        store.assert_object(Sse::Customer(1), "customer", &body).await;
        ok(store.put(Sse::Unasked, "new", &body)).await;
        FIRST.assert_reported(&ok(store.request(Method::HEAD, "kms")).await);
    };
    let assert_outage = async |cause: &str| {
        for request in
            [store.get(FIRST, "kms"), store.put(FIRST, "kms", &body), store.copy(FIRST, "kms", Sse::Store, "copy")]
        {
            let error = request.send().await.unwrap_err();
            assert!(error.status == 503 && error.message.ends_with("the gateway's log has the cause"), "{error}");
        }
        until("the cause is logged", async || store.cluster.log("s3g-0"), |log| log.contains(cause)).await;
        others_work().await;
    };
    for (health, cause) in
        [(Health::Sealed, "Vault is sealed"), (Health::Garbled, "no key of"), (Health::HangsUp, "key service")]
    {
        store.transit.state().health = health;
        assert_outage(cause).await;
    }

    // More reads wait than the gateway makes calls at a time. Each ends at its deadline.
    store.transit.state().health = Health::Silent;
    let before = store.transit.state().requests;
    let meanwhile = async {
        until("the calls wait", async || store.transit.state().requests - before, |calls| *calls >= 64).await;
        others_work().await;
    };
    let (outcomes, ()) = tokio::join!(join_all((0..100).map(|_| refusal(store.get(FIRST, "kms")))), meanwhile);
    assert_eq!(outcomes, [UNAVAILABLE; 100]);
    store.transit.state().health = Health::Up;

    // The token and the authority are followed without a restart.
    store.transit.state().token = "renewed".to_owned();
    assert_outage("may have expired").await;
    fs::remove_file(store.transit.token_file()).unwrap();
    assert_outage("token file").await;
    fs::write(store.transit.token_file(), "renewed").unwrap();
    let authority = fs::read(store.transit.ca_file()).unwrap();
    fs::write(store.transit.ca_file(), CertifiedKey::new_authority().unwrap().certificate).unwrap();
    assert_outage("certificate").await;
    fs::write(store.transit.ca_file(), authority).unwrap();
    store.assert_object(FIRST, "kms", &body).await;

    let calls = async |outcome| {
        store.cluster.metric("s3g-0", &format!("ozone_s3_key_service_calls_total{{outcome=\"{outcome}\"}}")).await
    };
    assert_eq!([calls("ok").await, calls("refused").await, calls("unavailable").await], [2, 0, 118]);
}

#[tokio::test]
async fn a_named_key_serves_only_those_who_may_use_it_and_takes_its_objects_with_it() {
    let store = Store::start(1, "").await;
    let body = content(1, 1000);
    let unnamed = store.request(Method::PUT, "unnamed").header(SSE, "aws:kms");
    Sse::Kms("fallback").assert_reported(&ok(unnamed).await);
    for (name, expected) in [
        ("absent", "400 KMS.NotFoundException"),
        ("forbidden", "403 AccessDenied"),
        ("../../sys", "400 InvalidArgument"),
    ] {
        assert_eq!(refusal(store.put(Sse::Kms(name), "key", &body)).await, expected);
    }
    let context = format!("{SSE}-context");
    let put = ok(store.put(FIRST, "key", &body).header(&context, "eyJhIjoiYiJ9")).await;
    assert_eq!(put.header(&context), Some("eyJhIjoiYiJ9"));
    store.assert_object(FIRST, "key", &body).await;

    let tenant = store.cluster.s3_as(&store.cluster.ozone(&["user", "create", "app@red"]).await, 0);
    tenant.create_bucket("red").await.unwrap();
    store.transit.create_key("red.logs");
    let put_as_tenant = |name| tenant.request(Method::PUT, "red", "key").header(SSE, "aws:kms").header(KMS_KEY, name);
    let before = store.transit.state().requests;
    for request in [put_as_tenant("first"), put_as_tenant("absent"), put_rule(&tenant, "red", &kms_rule("first"))] {
        assert_eq!(refusal(request).await, "403 AccessDenied");
    }
    assert_eq!(store.transit.state().requests, before);
    for request in
        [put_as_tenant("red.logs"), put_as_tenant("fallback"), put_rule(&tenant, "red", &kms_rule("red.logs"))]
    {
        ok(request).await;
    }

    ok(store.copy(FIRST, "key", FIRST, "shared")).await;
    ok(store.copy(FIRST, "key", Sse::Kms("second"), "moved")).await;
    store.cluster.ozone(&["snapshot", "create", BUCKET, "before"]).await;
    let assert_unreadable = async || {
        for key in ["key", "shared", ".snapshot/before/key"] {
            assert_eq!(refusal(store.get(FIRST, key)).await, "400 KMS.NotFoundException", "{key}");
        }
    };
    store.transit.state().keys.remove("first");
    assert_unreadable().await;
    store.transit.create_key("first");
    assert_unreadable().await;
    store.assert_object(Sse::Kms("second"), "moved", &body).await;
    store.s3.delete(BUCKET, "key").await.unwrap();
}
