//! Appends to objects of each kind of encryption, and their renames, copies and rewrites.

use http::Method;
use ozone_e2e::s3::Request;
use ozone_e2e::{content, until};
use ozone_proto::ErasureCode;

use super::{BUCKET, KINDS, NO_DEFAULT, SEGMENT, Sse, Store, kms_rule, ok, put_rule, refusal};

const MISMATCH: &str = "400 EncryptionTypeMismatch";
const TRANSITION: &str = "<Rule><Status>Enabled</Status><Filter><Prefix>moved/</Prefix></Filter>\
    <Transition><Days>1</Days><StorageClass>STANDARD_IA</StorageClass></Transition></Rule>";

fn append(store: &Store, key: &str, offset: usize, piece: &[u8]) -> Request {
    store.s3.append_request(BUCKET, key, offset as u64, piece.to_vec())
}

#[tokio::test]
async fn added_bytes_are_encrypted_and_coded_as_their_object_is() {
    let store = Store::start(5, &format!("{NO_DEFAULT},om.lifecycle-day=1s")).await;
    let body = content(1, 4 * SEGMENT);
    // No piece ends where a segment does.
    let [first, second, third] = [SEGMENT + 1, 3 * SEGMENT - 1, 4 * SEGMENT - 7];
    let objects: Vec<_> = KINDS.into_iter().enumerate().map(|(number, sse)| (sse, number.to_string())).collect();
    for (sse, key) in &objects {
        sse.assert_reported(&ok(sse.creating(append(&store, key, 0, &body[..first]))).await);
    }

    ok(put_rule(&store.s3, BUCKET, &kms_rule("second"))).await;
    for (sse, key) in &objects {
        for other in [Sse::Store, Sse::Kms("second"), Sse::Customer(1)].into_iter().filter(|other| other != sse) {
            assert_eq!(refusal(other.creating(append(&store, key, first, b"x"))).await, MISMATCH, "{sse:?} {other:?}");
        }
        sse.assert_reported(&ok(sse.using(append(&store, key, first, &body[first..second]))).await);
        ok(sse.creating(append(&store, key, second, &body[second..third]))).await;
        assert!(store.range(*sse, key, &(first - 1..second + 1)).await == body[first - 1..second + 1], "{sse:?}");
        let stored = store.cluster.stored_form(BUCKET, key).await;
        let shows_plaintext = stored.windows(32).any(|window| window == &body[first..first + 32]);
        assert_eq!(shows_plaintext, *sse == Sse::Unasked, "{sse:?}");

        store.copy(*sse, key, Sse::Customer(2), "copy").send_copy().await.unwrap();
        store.assert_object(Sse::Customer(2), "copy", &body[..third]).await;
        store.s3.rename(BUCKET, key, &format!("moved/{key}")).await.unwrap();
    }
    let to_copy = || append(&store, "copy", third, b"x");
    assert_eq!(refusal(to_copy()).await, MISMATCH);
    assert_eq!(refusal(Sse::Customer(1).using(to_copy())).await, "400 InvalidArgument");

    store.s3.put_lifecycle(BUCKET, TRANSITION).await.unwrap();
    let rewritten = async || store.cluster.metric("s3g-0", "ozone_s3_rewrites_total{outcome=\"rewritten\"}").await;
    until("every object has moved", rewritten, |count| *count == KINDS.len() as u64).await;
    for (sse, key) in &objects {
        let key = format!("moved/{key}");
        ok(sse.using(append(&store, &key, third, &body[third..]))).await;
        store.assert_object(*sse, &key, &body).await;
        assert!(ok(store.get(*sse, &key).query("partNumber", 2)).await.body == body[first..second], "{sse:?}");
        assert!(store.cluster.blocks_of(BUCKET, &key).await.iter().all(|block| block.code() == ErasureCode::Rs32));
    }

    // An object that is encrypted after its appends goes on with that encryption.
    store.cluster.ozone(&["bucket", "encrypt", BUCKET, "--wait"]).await;
    ok(append(&store, "moved/0", body.len(), b"end")).await;
    store.assert_object(Sse::Kms("second"), "moved/0", &[&body[..], b"end"].concat()).await;
    let head = ok(store.request(Method::HEAD, "moved/0").query("partNumber", 1)).await;
    assert_eq!(head.header("x-amz-mp-parts-count"), Some("5"));
}
