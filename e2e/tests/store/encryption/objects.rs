//! Every way to write, read and copy an object, under every kind of encryption.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Method;
use ozone_e2e::s3::Form;
use ozone_e2e::{AtRest, content, ids_of};
use sha2::{Digest, Sha256};

use super::{BUCKET, KINDS, NO_DEFAULT, SEGMENT, Sse, Store, md5_etag, ok, refusal};
use crate::MIB;

async fn check_puts_and_ranges(store: &Store, sse: Sse) {
    let chunk = AtRest::Encrypted.body_len(MIB);
    let mut body = Bytes::new();
    for size in [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, chunk, chunk + 1, 2 * MIB + 7] {
        body = content(size as u64, size);
        let sha256 = BASE64_STANDARD.encode(Sha256::digest(&body));
        let put = ok(store.put(sse, "key", &body).with_md5().header("x-amz-checksum-sha256", &sha256)).await;
        sse.assert_reported(&put);
        assert_eq!(put.header("etag") == Some(&md5_etag(&body)), !matches!(sse, Sse::Customer(_)), "{sse:?}");
        store.assert_object(sse, "key", &body).await;
        let head = ok(sse.using(store.request(Method::HEAD, "key")).header("x-amz-checksum-mode", "ENABLED")).await;
        sse.assert_reported(&head);
        assert_eq!(
            ["content-length", "etag", "x-amz-checksum-sha256"].map(|name| head.header(name).unwrap()),
            [&size.to_string(), put.header("etag").unwrap(), &sha256]
        );
        let stored = store.cluster.stored_form(BUCKET, "key").await;
        let at_rest = if sse == Sse::Unasked { AtRest::Plain } else { AtRest::Encrypted };
        assert_eq!(stored.len(), at_rest.stored_len(size));
        assert!(size < 16 || (stored[..16] == body[..16]) == (at_rest == AtRest::Plain), "{sse:?}");
    }
    for range in [0..1, SEGMENT - 1..SEGMENT + 1, 5..3 * SEGMENT, chunk - 1..chunk + 1, 100..body.len()] {
        assert!(store.range(sse, "key", &range).await == body[range.clone()], "{range:?} under {sse:?}");
    }
    assert_eq!(ok(store.get(sse, "key").header("range", "bytes=-3")).await.body, body[body.len() - 3..]);
    assert_eq!(
        refusal(store.get(sse, "key").header("range", format!("bytes={}-", body.len()))).await,
        "416 InvalidRange"
    );
    assert_eq!(ok(store.request(Method::GET, "").query("prefix", "key")).await.all("Size"), [body.len().to_string()]);
    assert_eq!(refusal(store.put(sse, "key", &body).with_md5().body("other")).await, "400 BadDigest");
}

async fn check_forms_and_parts(store: &Store, sse: Sse) {
    let file = content(1, 3 * SEGMENT);
    let form =
        sse.headers().iter().fold(Form::new("form", file.clone()), |form, (name, value)| form.field(name, value));
    sse.assert_reported(&ok(store.request(Method::POST, "").form(form)).await);
    store.assert_object(sse, "form", &file).await;

    let parts = [content(2, 5 * MIB + 1), content(3, 100)];
    let mut upload = store.create_upload(sse, "parts").await;
    upload.add(|request| request.body("replaced")).await;
    upload.etags.clear();
    for part in &parts {
        upload.add(|request| request.body(part.clone())).await;
    }
    assert_eq!(ok(upload.request(Method::GET)).await.all("Size"), [(5 * MIB + 1).to_string(), "100".to_owned()]);
    upload.complete().await;
    upload.complete().await;
    let whole = parts.concat();
    store.assert_object(sse, "parts", &whole).await;
    assert_eq!(ok(store.get(sse, "parts").query("partNumber", 2)).await.body, parts[1]);
    let across = 5 * MIB..5 * MIB + 2;
    assert_eq!(store.range(sse, "parts", &across).await, whole[across]);

    store.upload(sse, "empty-part", &[Bytes::new()]).await;
    store.assert_object(sse, "empty-part", &[]).await;
}

#[tokio::test]
async fn every_kind_serves_the_plaintext_whole_in_ranges_and_in_parts() {
    let store = Store::start(1, NO_DEFAULT).await;
    for sse in KINDS {
        check_puts_and_ranges(&store, sse).await;
        check_forms_and_parts(&store, sse).await;
    }

    // No two writes share a data key, so equal bodies never give equal segments.
    let body = content(4, 100);
    let mut stored = Vec::new();
    for _ in 0..2 {
        ok(store.put(Sse::Store, "twice", &body)).await;
        stored.push(store.cluster.stored_form(BUCKET, "twice").await);
        store.upload(Sse::Customer(1), "twice", std::slice::from_ref(&body)).await;
        stored.push(store.cluster.stored_form(BUCKET, "twice").await);
    }
    assert_eq!(std::collections::BTreeSet::from_iter(stored).len(), 4);
    assert_eq!(refusal(Sse::Store.creating(store.request(Method::GET, "form"))).await, "400 InvalidArgument");
}

#[tokio::test]
async fn a_copy_between_any_two_kinds_works_and_shares_blocks_only_between_equal_ones() {
    let store = Store::start(1, NO_DEFAULT).await;
    let blocks = async |key| ids_of(&store.cluster.blocks_of(BUCKET, key).await);
    let small = content(1, 2 * SEGMENT + 5);
    let parts = [content(2, 5 * MIB + 1), content(3, 3 * SEGMENT)];
    let large = Bytes::from(parts.concat());
    // This range starts within a segment of the first part, and ends within one of the second.
    let range = SEGMENT + 9..large.len() - SEGMENT - 9;
    for from in KINDS {
        ok(store.put(from, "small", &small)).await;
        store.upload(from, "large", &parts).await;
        for to in KINDS.into_iter().chain([Sse::Kms("second"), Sse::Customer(2)]) {
            let is_shared = from == to || matches!((from, to), (Sse::Customer(_), Sse::Customer(_)));
            let copied = ok(store.copy(from, "small", to, "copy")).await;
            to.assert_reported(&copied);
            assert_eq!(copied.all("ETag") == [md5_etag(&small)], !matches!(to, Sse::Customer(_)), "{from:?} to {to:?}");
            store.assert_object(to, "copy", &small).await;
            assert_eq!(blocks("copy").await == blocks("small").await, is_shared, "{from:?} to {to:?}");

            let range = if is_shared { range.clone() } else { 5 * MIB - 9..range.end };
            let mut upload = store.create_upload(to, "slice").await;
            upload.add(|request| from.copying_from(request).copy_of(BUCKET, "large").copy_range(range.clone())).await;
            upload.complete().await;
            store.assert_object(to, "slice", &large[range]).await;
            assert_eq!(blocks("slice").await == blocks("large").await, is_shared, "{from:?} to {to:?}");
        }
    }

    // A copy onto itself changes an object's encryption, and the old key then opens it no more.
    ok(store.copy(Sse::Customer(1), "large", Sse::Customer(2), "large")).await;
    assert_eq!(refusal(store.get(Sse::Customer(1), "large")).await, "400 InvalidArgument");
    assert!(ok(store.get(Sse::Customer(2), "large").query("partNumber", 2)).await.body == parts[1]);
    ok(store.copy(Sse::Customer(2), "large", Sse::Store, "large")).await;
    store.assert_object(Sse::Store, "large", &large).await;
}

#[tokio::test]
async fn versions_and_snapshots_keep_their_own_encryption() {
    let store = Store::start(1, NO_DEFAULT).await;
    store.s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    let mut versions = Vec::new();
    for (seed, sse) in (0..).zip(KINDS) {
        let body = content(seed, 2 * SEGMENT);
        let id = ok(store.put(sse, "key", &body)).await.version_id().unwrap().to_owned();
        store.cluster.ozone(&["snapshot", "create", BUCKET, &format!("s{seed}")]).await;
        versions.push((sse, body, id, format!(".snapshot/s{seed}/key")));
    }
    for (sse, body, id, in_snapshot) in versions {
        let read = ok(store.get(sse, "key").query("versionId", &id)).await;
        assert!(read.body == body && read.version_id() == Some(&id), "{sse:?}");
        sse.assert_reported(&read);

        let source = format!("/{BUCKET}/key?versionId={id}");
        let restored = ok(store.copy(sse, "key", sse, "key").header("x-amz-copy-source", source)).await;
        assert_eq!(restored.header("x-amz-copy-source-version-id"), Some(&*id));
        assert_ne!(restored.version_id().unwrap(), id);
        store.s3.delete_version(BUCKET, "key", &id).await.unwrap();
        store.assert_object(sse, "key", &body).await;
        store.assert_object(sse, &in_snapshot, &body).await;
    }
}
