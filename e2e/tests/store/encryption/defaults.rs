//! The encryption of objects whose requests name none, also while a bucket's rule changes.

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::Method;
use ozone_core::version::Version;
use ozone_e2e::s3::Form;
use ozone_e2e::{LocalCluster, content, ids_of, until};
use tokio::sync::oneshot;

use super::{BUCKET, KMS_KEY, NO_DEFAULT, Sse, Store, kms_rule, md5_etag, ok, put_rule, refusal};
use crate::{MIB, fixtures};

#[tokio::test]
async fn a_new_rule_holds_at_once_through_its_gateway_and_soon_through_the_others() {
    let store = Store::with(&["--datanodes", "1", "--gateways", "2"], NO_DEFAULT).await;
    let body = content(1, 1000);
    let put = store.put(Sse::Unasked, "key", &body);
    let put_elsewhere = store.cluster.s3_via(1).request(Method::PUT, BUCKET, "key").body(body.clone());
    Sse::Unasked.assert_reported(&ok(put.clone()).await);
    Sse::Unasked.assert_reported(&ok(put_elsewhere.clone()).await);
    ok(store.put(Sse::Unasked, "old", &body)).await;
    let mut old_upload = store.create_upload(Sse::Unasked, "old-parts").await;

    // No gateway stores an unencrypted object any more, whatever it has cached.
    store.s3.encrypt_by_default(BUCKET).await.unwrap();
    for put in [&put_elsewhere, &put] {
        Sse::Store.assert_reported(&ok(put.clone()).await);
        store.assert_object(Sse::Store, "key", &body).await;
    }
    for sse in [Sse::Store, Sse::Kms("first")] {
        let part = sse.creating(old_upload.request(Method::PUT)).query("partNumber", 1);
        for request in [part.clone().body(body.clone()), part.copy_of(BUCKET, "old")] {
            assert_eq!(refusal(request).await, "400 InvalidArgument", "{sse:?}");
        }
    }
    old_upload.add(|request| request.body(body.clone())).await;
    old_upload.complete().await;
    store.assert_object(Sse::Unasked, "old", &body).await;

    ok(put_rule(&store.s3, BUCKET, &kms_rule("first"))).await;
    for request in [
        put.clone(),
        store.copy(Sse::Unasked, "old", Sse::Unasked, "copy"),
        store.request(Method::POST, "").form(Form::new("form", body.clone())),
        store.request(Method::POST, "parts").query("uploads", ""),
    ] {
        Sse::Kms("first").assert_reported(&ok(request).await);
    }
    let mut upload = store.create_upload(Sse::Kms("first"), "parts").await;
    upload.add(|request| Sse::Kms("second").creating(request).body("part")).await;

    // A copy onto itself that names no encryption is allowed only if it brings the object under the default.
    for sse in [Sse::Store, Sse::Kms("second"), Sse::Customer(1)] {
        sse.assert_reported(&ok(store.put(sse, "key", &body)).await);
        ok(store.copy(sse, "key", Sse::Unasked, "key")).await;
        store.assert_object(Sse::Kms("first"), "key", &body).await;
    }
    assert_eq!(refusal(store.copy(Sse::Unasked, "key", Sse::Unasked, "key")).await, "400 InvalidRequest");
    let key_name = async || ok(put_elsewhere.clone()).await.header(KMS_KEY).map(str::to_owned);
    until("the other gateway follows", key_name, |name| name.as_deref() == Some("first")).await;

    ok(store.request(Method::DELETE, "").query("encryption", "")).await;
    Sse::Unasked.assert_reported(&ok(put).await);
}

#[tokio::test]
async fn a_put_that_a_new_rule_overtakes_is_encrypted_without_its_client_noticing() {
    let store = Store::start(1, &format!("{NO_DEFAULT},om.lease-duration=4s")).await;
    let body = content(1, 3 * MIB);
    let (go_on, halfway) = oneshot::channel::<Bytes>();
    let pieces = stream::iter([body.slice(..2 * MIB)]).chain(stream::once(async { halfway.await.unwrap() }));
    let put = store.request(Method::PUT, "key").send_stream(body.len() as u64, pieces);
    let change_rule = async {
        let unencrypted =
            until("the put has begun", async || store.cluster.live_blocks().await, |it| !it.is_empty()).await;
        ok(put_rule(&store.s3, BUCKET, &kms_rule("first"))).await;
        go_on.send(body.slice(2 * MIB..)).unwrap();
        unencrypted
    };
    let (put, unencrypted) = tokio::join!(put, change_rule);
    let put = put.unwrap();
    Sse::Kms("first").assert_reported(&put);
    assert_eq!(put.header("etag"), Some(&*md5_etag(&body)));
    store.assert_object(Sse::Kms("first"), "key", &body).await;

    let encrypted = ids_of(&store.cluster.blocks_of(BUCKET, "key").await);
    assert!(encrypted.is_disjoint(&unencrypted));
    until("the unencrypted block is deleted", async || store.cluster.live_blocks().await, |live| *live == encrypted)
        .await;
}

#[tokio::test]
async fn an_upgraded_cluster_encrypts_only_once_it_is_finalized_and_asked() {
    let cluster = LocalCluster::unpack(&fixtures::archive(Version(101)));
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    let put = |sse: Sse| sse.creating(s3.request(Method::PUT, BUCKET, "key")).body("bytes");
    Sse::Unasked.assert_reported(&ok(put(Sse::Unasked)).await);
    let error = put(Sse::Store).send().await.unwrap_err();
    assert!(error.status == 501 && error.message.contains("finalized"), "{error}");
    let standby = async || cluster.metric("s3g-0", r#"ozone_worker_state{worker="rewrites",state="standby"}"#).await;
    until("the gateway's worker stands by", standby, |is_on| *is_on == 1).await;

    cluster.ozone(&["admin", "upgrade", "finalize", "--wait"]).await;
    for sse in [Sse::Unasked, Sse::Store] {
        sse.assert_reported(&ok(put(sse)).await);
        assert_eq!(s3.get(BUCKET, "key").await.unwrap(), "bytes");
    }
    assert_eq!(refusal(put(Sse::Kms("first"))).await, "501 NotImplemented");
}
