use std::ops::Range;

use bytes::Bytes;
use ozone_proto::{Content, EncryptedRun};
use ring::digest::{SHA256, digest};

use crate::aead::{PLAIN_SEGMENT_BYTES as PLAIN, STORED_SEGMENT_BYTES as STORED};
use crate::{CipherError, Decryptor, Encryptor, RunsOfRange, SecretKey, rewrap_runs, runs_of_range};

const BATCH: usize = 32 * STORED;

/// The key of the golden vectors: the bytes 0 to 31.
fn golden_key() -> SecretKey {
    SecretKey::from_bytes(&Vec::from_iter(0..32)).unwrap()
}

fn plaintext(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

/// Feeds the plaintext in pieces of this size, and returns the batches and the run.
fn batches(mut encryptor: Encryptor, plaintext: &[u8], piece_bytes: usize) -> (Vec<Bytes>, EncryptedRun) {
    let mut batches = Vec::new();
    for mut piece in plaintext.chunks(piece_bytes) {
        batches.extend(std::iter::from_fn(|| encryptor.encrypt(&mut piece).unwrap()));
    }
    let (last, run) = encryptor.finish(None).unwrap().unwrap();
    batches.push(last);
    (batches, run)
}

fn encrypt(plaintext: &[u8]) -> (Vec<u8>, EncryptedRun) {
    let (batches, run) = batches(Encryptor::new(BATCH, 0).unwrap(), plaintext, BATCH);
    (batches.concat(), run)
}

/// Returns the plaintext that came out, and how the decryption ended.
fn decrypt(mut decryptor: Decryptor, stored: &[u8], piece_bytes: usize) -> (Vec<u8>, Result<(), CipherError>) {
    let mut plaintext = Vec::new();
    let fed = stored.chunks(piece_bytes).try_for_each(|piece| {
        decryptor.feed(Bytes::copy_from_slice(piece));
        while let Some(bytes) = decryptor.decrypt()? {
            assert!(!bytes.is_empty());
            plaintext.extend_from_slice(&bytes);
        }
        Ok(())
    });
    (plaintext, fed.and_then(|()| decryptor.finish()))
}

/// These values come from Python's `cryptography` package, following docs/encryption.md. Stored objects depend on them,
/// so they never change.
#[test]
fn segments_match_the_golden_vectors_however_the_plaintext_arrives() {
    let golden = |length, piece_bytes| {
        let encryptor = Encryptor::with_key(golden_key(), STORED, length as u64).unwrap();
        batches(encryptor, &plaintext(length), piece_bytes).0.concat()
    };
    assert_eq!(hex::encode(golden(5, 5)), "15d7bdff407ee7883803e843461bac5eba54192a3a");
    for (length, sha256) in [
        (PLAIN, "db572a300a4b1bee668bf5894cbfd834d6ce3d4acdc3ad91aebac96d7f48f81b"),
        (PLAIN + 1, "81d3a3014811b3ff17f9e046d6aec78c9c5a9a710cb6ae72c612fcd454edb57d"),
        (3 * PLAIN + 100, "815172bb3a0ae883cf8f59bf2c3ecfe4888530b95a9132318e1e92fdc6e22659"),
    ] {
        for piece_bytes in [1, 1000, PLAIN, length] {
            assert_eq!(hex::encode(digest(&SHA256, &golden(length, piece_bytes))), sha256, "{length} by {piece_bytes}");
        }
    }
}

#[test]
fn wrapped_secrets_match_the_golden_vectors() {
    let key = golden_key();
    let wrapped = "0107070707070707070707070707070707d08ab15b0e1ee8be505d264c592abbefdc59760b9bda";
    assert_eq!(hex::encode(key.wrap_with_salt([7; 16], b"secret", b"place").unwrap()), wrapped);
    assert_eq!(key.id(), "d0fab3f26a161bc3");
    let data_key = "0107070707070707070707070707070707a3eed02a6f6f36b538863e47e26c739fb52b5b581f0198636f2c8da869d3d2\
                    d2da9835de8ec37eee75d0a7c89409e30f";
    let run = EncryptedRun { key: hex::decode(data_key).unwrap(), length: 5, used_length: 5, ..Default::default() };
    let stored = hex::decode("15d7bdff407ee7883803e843461bac5eba54192a3a").unwrap();
    assert_eq!(decrypt(Decryptor::new(vec![run], Some(key)), &stored, 100), (plaintext(5), Ok(())));
}

#[test]
fn a_wrapped_secret_opens_only_unchanged_with_its_key_and_its_associated_data() {
    let key = SecretKey::generate().unwrap();
    let wrapped = key.wrap(b"secret", b"place").unwrap();
    assert_eq!(*key.unwrap_secret(&wrapped, b"place").unwrap(), b"secret");
    assert_ne!(key.wrap(b"secret", b"place").unwrap(), wrapped);
    assert_eq!(key.unwrap_secret(&wrapped, b"other"), Err(CipherError::WrongKey));
    assert_eq!(golden_key().unwrap_secret(&wrapped, b"place"), Err(CipherError::WrongKey));
    for at in 0..wrapped.len() {
        let mut changed = wrapped.clone();
        changed[at] ^= 1;
        assert_eq!(key.unwrap_secret(&changed, b"place"), Err(CipherError::WrongKey), "byte {at}");
        assert_eq!(key.unwrap_secret(&wrapped[..at], b"place"), Err(CipherError::WrongKey), "cut at {at}");
    }
    assert_eq!(format!("{key:?}"), "SecretKey(..)");
}

#[test]
fn equal_plaintexts_get_different_keys_and_an_empty_one_gets_no_run() {
    let [(one, first), (other, second)] = [(); 2].map(|()| encrypt(&plaintext(100)));
    assert!(one != other && first.key != second.key);
    assert_eq!(Encryptor::new(BATCH, 0).unwrap().finish(None), Ok(None));
}

#[test]
fn batches_are_full_and_no_larger_than_needed_whatever_length_was_expected() {
    for length in [1, 4096, PLAIN, 5 * PLAIN + 1, 32 * PLAIN, 32 * PLAIN + 1, 70 * PLAIN] {
        for (expected, piece_bytes) in [(length, 1000), (length, length), (0, 7000), (1 << 40, PLAIN)] {
            let encryptor = Encryptor::new(BATCH, expected as u64).unwrap();
            let (mut batches, run) = batches(encryptor, &plaintext(length), piece_bytes);
            let stored = batches.concat();
            let last = batches.pop().unwrap().try_into_mut().unwrap();
            assert!(batches.iter().all(|batch| batch.len() == BATCH), "{length}");
            assert!(last.capacity() <= if expected == length { last.len() } else { BATCH }, "{length} {expected}");
            assert_eq!(run.stored_range(), Some(0..stored.len() as u64));
            assert!(decrypt(Decryptor::new(vec![run], None), &stored, BATCH) == (plaintext(length), Ok(())));
        }
    }
}

#[test]
fn a_batch_that_is_cut_short_has_only_sealed_segments_and_changes_no_stored_byte() {
    let plaintext = plaintext(9 * PLAIN + 5);
    let encryptor = || Encryptor::with_key(golden_key(), BATCH, plaintext.len() as u64).unwrap();
    let whole = batches(encryptor(), &plaintext, BATCH).0.concat();
    for (cut, sealed_segments) in [(0, 0), (1, 0), (PLAIN, 0), (PLAIN + 1, 1), (5 * PLAIN, 4)] {
        let mut encryptor = encryptor();
        assert_eq!(encryptor.encrypt(&mut &plaintext[..cut]), Ok(None));
        let short = encryptor.cut_batch();
        assert_eq!(short.len(), sealed_segments * STORED);
        encryptor.set_batch_bytes(2 * STORED);
        let (later, _) = batches(encryptor, &plaintext[cut..], 7000);
        assert_eq!(later[0].len(), 2 * STORED);
        assert!([&short[..], &later.concat()].concat() == whole, "{cut}");
    }
}

/// An object as its runs, its stored bytes and its plaintext.
struct Object(Vec<EncryptedRun>, Vec<u8>, Vec<u8>);

impl Object {
    fn of_parts(lengths: &[usize]) -> Self {
        let parts: Vec<_> = lengths.iter().map(|length| plaintext(*length)).collect();
        let (stored, runs): (Vec<_>, _) = parts.iter().map(|part| encrypt(part)).unzip();
        Self(runs, stored.concat(), parts.concat())
    }

    /// The object that a copy of this range would be.
    fn slice(&self, range: Range<usize>) -> Self {
        let RunsOfRange { runs, stored } = runs_of_range(&self.0, &(range.start as u64..range.end as u64)).unwrap();
        let content = Content { size: range.len() as u64, runs, ..Content::default() };
        assert_eq!(content.stored_size(), Some(stored.end - stored.start));
        Self(content.runs, self.1[stored.start as usize..stored.end as usize].to_vec(), self.2[range].to_vec())
    }
}

#[test]
fn every_range_reads_back_from_the_segments_that_cover_it() {
    let whole = Object::of_parts(&[2 * PLAIN + 10, 1, PLAIN, 2 * PLAIN - 1]);
    let copy = whole.slice(PLAIN + 5..4 * PLAIN);
    for object in [whole, copy] {
        let size = object.2.len();
        let edges = [0, 1, PLAIN - 1, PLAIN, PLAIN + 5, 2 * PLAIN + 10, 2 * PLAIN + 11, size - 1, size];
        for range in edges.iter().flat_map(|from| edges.map(|to| *from..to)).filter(|range| range.start <= range.end) {
            let Object(runs, stored, expected) = object.slice(range.clone());
            assert!(range.len() != 1 || stored.len() <= STORED, "{range:?}");
            for piece_bytes in [1000, STORED, 2 * STORED + 1] {
                let read = decrypt(Decryptor::new(runs.clone(), None), &stored, piece_bytes);
                assert!(read == (expected.clone(), Ok(())), "{range:?} by {piece_bytes}");
            }
        }
        assert_eq!(runs_of_range(&object.0, &(0..size as u64 + 1)), Err(CipherError::WrongLength));
    }
}

#[test]
fn a_changed_swapped_reordered_or_cut_segment_is_an_error_and_never_data() {
    use CipherError::{BadSegment, WrongLength};
    let Object(runs, stored, expected) = Object::of_parts(&[3 * PLAIN]);
    let foreign = encrypt(&expected).0;
    let segment = |index: usize| &stored[index * STORED..][..STORED];
    let flipped = |at: usize| [&stored[..at], &[stored[at] ^ 1], &stored[at + 1..]].concat();
    let claiming = |segments: usize| {
        let length = (segments * PLAIN) as u64;
        vec![EncryptedRun { length, used_length: length, ..runs[0].clone() }]
    };
    for (what, runs, damaged, error) in [
        ("a changed byte", runs.clone(), flipped(STORED + 5), BadSegment(1)),
        ("a changed tag", runs.clone(), flipped(3 * STORED - 1), BadSegment(2)),
        ("another order", runs.clone(), [segment(1), segment(0), segment(2)].concat(), BadSegment(0)),
        ("a repeat", runs.clone(), [segment(0), segment(0), segment(2)].concat(), BadSegment(1)),
        ("another run's", runs.clone(), [segment(0), &foreign[STORED..]].concat(), BadSegment(1)),
        ("a cut at a segment", runs.clone(), stored[..2 * STORED].to_vec(), WrongLength),
        ("a cut within one", runs.clone(), stored[..3 * STORED - 1].to_vec(), WrongLength),
        ("a cut with a shortened record", claiming(2), stored[..2 * STORED].to_vec(), BadSegment(1)),
        ("a lengthened record", claiming(4), [&stored, segment(2)].concat(), BadSegment(2)),
        ("an added byte", runs.clone(), [&stored[..], &[0]].concat(), WrongLength),
        ("an empty record", claiming(0), stored.clone(), WrongLength),
    ] {
        for piece_bytes in [1000, STORED, BATCH] {
            let (read, outcome) = decrypt(Decryptor::new(runs.clone(), None), &damaged, piece_bytes);
            assert_eq!(outcome, Err(error), "{what}");
            assert!(expected.starts_with(&read), "{what}");
        }
    }
}

#[test]
fn a_rewrapped_run_opens_only_with_its_new_object_key() {
    let [old, new] = [(); 2].map(|()| SecretKey::generate().unwrap());
    let mut encryptor = Encryptor::new(BATCH, 5).unwrap();
    encryptor.encrypt(&mut &plaintext(5)[..]).unwrap();
    let (stored, run) = encryptor.finish(Some(&old)).unwrap().unwrap();
    let mut runs = vec![run];
    rewrap_runs(&mut runs, &old, &new).unwrap();
    let read = |key| decrypt(Decryptor::new(runs.clone(), key), &stored, 100);
    assert_eq!(read(Some(new)), (plaintext(5), Ok(())));
    assert_eq!(read(Some(old)).1, Err(CipherError::WrongKey));
    assert_eq!(read(None).1, Err(CipherError::KeyLength));
}
