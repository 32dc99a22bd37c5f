//! Numbers the objects that the clients write, because the checker takes a key for a register that holds a number.
//!
//! A value stands for one ETag, which is what listings show and conditions compare. So a copy has its source's value
//! if it has its source's ETag.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;

use bytes::Bytes;
use md5::{Digest, Md5};
use ozone_core::limits::MIN_PART_BYTES;
use ozone_e2e::content;

/// The value of a key that does not exist.
pub const ABSENT: u64 = 0;
const MAX_SMALL_BYTES: usize = 16 << 10;

/// The bytes of an object, given as a range of the body that some PUT sent.
#[derive(Clone)]
pub struct Body {
    seed: u64,
    /// The length of the body that the PUT sent.
    sent_bytes: usize,
    range: Range<usize>,
}

impl Body {
    /// A body that differs from that of every other seed. Most are small, some have more than one chunk or stripe, and a
    /// few are large enough to be sliced.
    fn new(seed: u64) -> Self {
        let length = match seed % 120 {
            20 => MIN_PART_BYTES + 1 + seed * 7919 % 1_000_000,
            0 | 40 | 80 => 1_000_000 + seed * 7919 % 1_000_000,
            _ => 8 + seed * 997 % 9000,
        };
        Self::of_size(seed, length as usize)
    }

    fn of_size(seed: u64, length: usize) -> Self {
        Self { seed, sent_bytes: length, range: 0..length }
    }

    pub fn size(&self) -> usize {
        self.range.len()
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        Self { range: self.range.start + range.start..self.range.start + range.end, ..*self }
    }

    pub fn bytes(&self) -> Bytes {
        content(self.seed, self.sent_bytes).slice(self.range.clone())
    }
}

fn md5_hex(bytes: &[u8]) -> String {
    hex::encode(Md5::digest(bytes))
}

#[derive(Default)]
pub struct Values(Mutex<Table>);

#[derive(Default)]
struct Table {
    last_seed: u64,
    last_piece: u64,
    /// The ETag and the body of each value.
    objects: HashMap<u64, (String, Body)>,
    values_by_etag: HashMap<String, u64>,
}

impl Values {
    fn next_body(&self) -> Body {
        let mut table = self.0.lock().unwrap();
        table.last_seed += 1;
        Body::new(table.last_seed)
    }

    /// Returns the value of an object that nobody has written yet.
    pub fn fresh(&self) -> u64 {
        self.of_plain_object(self.next_body())
    }

    /// Like [`Self::fresh`], for an object of a few pages at most.
    pub fn fresh_small(&self) -> u64 {
        let mut bodies = std::iter::repeat_with(|| self.next_body());
        self.of_plain_object(bodies.find(|body| body.size() <= MAX_SMALL_BYTES).unwrap())
    }

    /// Like [`Self::fresh`], for an object of this size.
    pub fn fresh_of_size(&self, length: usize) -> u64 {
        self.of_plain_object(Body::of_size(self.next_body().seed, length))
    }

    /// Returns a number for a piece of a file in a tree, which no other piece has.
    pub fn fresh_piece(&self) -> u64 {
        let mut table = self.0.lock().unwrap();
        table.last_piece += 1;
        table.last_piece
    }

    /// The value of an object that was written in one piece, whose ETag is the MD5 of its bytes.
    pub fn of_plain_object(&self, body: Body) -> u64 {
        self.number(format!("\"{}\"", md5_hex(&body.bytes())), body)
    }

    /// The value of an object that was completed from a single part with this ETag.
    pub fn of_multipart_object(&self, part_etag: &str, body: Body) -> u64 {
        self.number(format!("\"{}-1\"", md5_hex(&hex::decode(part_etag.trim_matches('"')).unwrap())), body)
    }

    /// Returns the value for this ETag, which is a new one unless the ETag is known.
    fn number(&self, etag: String, body: Body) -> u64 {
        let mut table = self.0.lock().unwrap();
        let next = table.objects.len() as u64 + 1;
        let value = *table.values_by_etag.entry(etag.clone()).or_insert(next);
        let earlier = table.objects.insert(value, (etag.clone(), body.clone()));
        drop(table);
        assert!(earlier.is_none_or(|(_, earlier)| earlier.bytes() == body.bytes()), "two bodies have the ETag {etag}");
        value
    }

    pub fn with_etag(&self, etag: &str) -> u64 {
        let value = self.0.lock().unwrap().values_by_etag.get(etag).copied();
        value.unwrap_or_else(|| panic!("the store shows the ETag {etag}, which nobody wrote"))
    }

    pub fn etag(&self, value: u64) -> String {
        self.0.lock().unwrap().objects[&value].0.clone()
    }

    pub fn body(&self, value: u64) -> Body {
        self.0.lock().unwrap().objects[&value].1.clone()
    }
}
