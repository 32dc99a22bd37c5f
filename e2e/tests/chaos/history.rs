//! What the clients asked and were told, and the checker's verdict on it.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use bytes::Bytes;
use md5::{Digest, Md5};
use ozone_e2e::content;
use serde::Serialize;

use crate::Counts;

/// The value of a key that does not exist. Each write has another.
pub const ABSENT: u64 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Done,
    /// Its condition did not hold.
    Refused,
    /// It may take effect at any later time, or never.
    Unknown,
}

#[derive(Serialize)]
pub struct Operation {
    pub key: String,
    /// It takes effect only if the key has this value. So a read is an operation that expects, and writes nothing.
    pub expects: Option<u64>,
    pub writes: Option<u64>,
    pub outcome: Outcome,
    /// In microseconds since the start.
    pub called: u64,
    pub answered: u64,
}

pub struct History {
    started: Instant,
    operations: Mutex<Vec<Operation>>,
    values_by_etag: Mutex<HashMap<String, u64>>,
    pub counts: Mutex<Counts>,
}

/// Most are small, and some have more than one chunk or stripe.
pub fn body(value: u64) -> Bytes {
    let length = if value.is_multiple_of(40) { 1_000_000 + value * 7919 % 1_000_000 } else { value * 997 % 9000 };
    [&value.to_le_bytes()[..], &content(value, length as usize)].concat().into()
}

pub fn etag(value: u64) -> String {
    format!("\"{}\"", hex::encode(Md5::digest(body(value))))
}

impl History {
    pub fn new() -> Self {
        let (operations, values_by_etag, counts) = Default::default();
        Self { started: Instant::now(), operations, values_by_etag, counts }
    }

    pub fn now(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    pub fn count(&self, what: String) {
        *self.counts.lock().unwrap().entry(what).or_default() += 1;
    }

    pub fn new_value(&self) -> u64 {
        let mut values = self.values_by_etag.lock().unwrap();
        let value = values.len() as u64 + 1;
        values.insert(etag(value), value);
        value
    }

    pub fn value_with(&self, etag: &str) -> u64 {
        let value = self.values_by_etag.lock().unwrap().get(etag).copied();
        value.unwrap_or_else(|| panic!("a listing has the ETag {etag}, which nobody wrote"))
    }

    pub fn record(&self, key: &str, called: u64, expects: Option<u64>, writes: Option<u64>, outcome: Outcome) {
        let operation = Operation { key: key.to_owned(), expects, writes, outcome, called, answered: self.now() };
        self.operations.lock().unwrap().push(operation);
    }

    pub fn keys(&self) -> BTreeSet<String> {
        self.operations.lock().unwrap().iter().map(|operation| operation.key.clone()).collect()
    }

    pub fn assert_linearizable(&self, checker: &Path, dir: &Path) {
        let file = dir.join("history.json");
        std::fs::write(&file, serde_json::to_vec(&*self.operations.lock().unwrap()).unwrap()).unwrap();
        let verdict = std::process::Command::new(checker).arg(file).output().unwrap();
        assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
    }
}
