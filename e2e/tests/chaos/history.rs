//! Records each request of the clients with its outcome, and has the checker judge that history.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use serde::Serialize;

/// How often each kind of request and of fault occurred.
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Done,
    /// The key did not have the expected value.
    Refused,
    /// The request failed. It may still take effect at any later time, or never.
    Unknown,
}

/// One operation on a key without versions, in the form that the checker reads.
#[derive(Serialize)]
struct Operation {
    key: String,
    /// The operation takes effect only if the key has this value. A read expects the value that it saw, and writes
    /// nothing.
    expects: Option<u64>,
    writes: Option<u64>,
    outcome: Outcome,
    /// When the request was sent and when it was answered, in microseconds since the history began.
    called: u64,
    answered: u64,
}

/// What an operation does to a key with versions. `e2e/checker/versions.go` describes each.
#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Step {
    Add { version: String },
    Remove { version: String },
    Has { version: String },
    Latest { version: String },
    Current,
    List { versions: Vec<String> },
}

/// One operation on a key with versions.
#[derive(Serialize)]
struct VersionsOperation {
    key: String,
    #[serde(flatten)]
    step: Step,
    /// The step takes effect only if the current object has this ETag. An empty one stands for no current object.
    expects: Option<String>,
    outcome: Outcome,
    called: u64,
    answered: u64,
}

/// What an operation does to a tree. `e2e/checker/tree.go` describes each.
#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum TreeStep {
    Put { path: String, piece: String, bytes: usize },
    Append { path: String, offset: u64, piece: String, bytes: usize },
    Delete { path: String },
    Remove { path: String },
    Rename { path: String, target: String, replaces: bool },
    Read { path: String, pieces: Vec<String> },
    List { sizes: BTreeMap<String, u64> },
}

/// One operation on a tree, whose name is the `key`.
#[derive(Serialize)]
struct TreeOperation {
    key: String,
    #[serde(flatten)]
    step: TreeStep,
    outcome: Outcome,
    called: u64,
    answered: u64,
}

#[derive(Default, Serialize)]
struct Operations {
    registers: Vec<Operation>,
    versions: Vec<VersionsOperation>,
    trees: Vec<TreeOperation>,
}

pub struct History {
    started: Instant,
    operations: Mutex<Operations>,
    pub counts: Mutex<Counts>,
}

impl History {
    pub fn new() -> Self {
        Self { started: Instant::now(), operations: Mutex::default(), counts: Mutex::default() }
    }

    /// The microseconds since the history began.
    pub fn now(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    pub fn count(&self, what: String) {
        *self.counts.lock().unwrap().entry(what).or_default() += 1;
    }

    pub fn set_count(&self, what: &str, count: u64) {
        self.counts.lock().unwrap().insert(what.to_owned(), count);
    }

    /// Records an operation that was sent at `called`, and has just ended.
    pub fn record(&self, key: &str, called: u64, expects: Option<u64>, writes: Option<u64>, outcome: Outcome) {
        let operation = Operation { key: key.to_owned(), expects, writes, outcome, called, answered: self.now() };
        self.operations.lock().unwrap().registers.push(operation);
    }

    /// Does the same for a key with versions.
    pub fn record_step(&self, key: &str, called: u64, step: Step, expects: Option<String>, outcome: Outcome) {
        let operation = VersionsOperation { key: key.to_owned(), step, expects, outcome, called, answered: self.now() };
        self.operations.lock().unwrap().versions.push(operation);
    }

    /// Does the same for a tree.
    pub fn record_in_tree(&self, tree: &str, called: u64, step: TreeStep, outcome: Outcome) {
        let operation = TreeOperation { key: tree.to_owned(), step, outcome, called, answered: self.now() };
        self.operations.lock().unwrap().trees.push(operation);
    }

    pub fn trees(&self) -> BTreeSet<String> {
        self.operations.lock().unwrap().trees.iter().map(|operation| operation.key.clone()).collect()
    }

    pub fn keys(&self) -> BTreeSet<String> {
        self.operations.lock().unwrap().registers.iter().map(|operation| operation.key.clone()).collect()
    }

    pub fn versioned_keys(&self) -> BTreeSet<String> {
        self.operations.lock().unwrap().versions.iter().map(|operation| operation.key.clone()).collect()
    }

    pub fn assert_linearizable(&self, checker: &Path, dir: &Path) {
        let file = dir.join("history.json");
        std::fs::write(&file, serde_json::to_vec(&*self.operations.lock().unwrap()).unwrap()).unwrap();
        let verdict = std::process::Command::new(checker).arg(file).output().unwrap();
        assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
    }
}
