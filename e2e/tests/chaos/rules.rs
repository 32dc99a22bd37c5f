//! Gives the buckets their versioning, lock, lifecycle rules and encryption. Before an upgrade is finalized, the store
//! must refuse each of them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ozone_e2e::{S3Client, S3Error};

use crate::history::History;

/// The bucket whose histories of versions are judged.
pub const VERSIONED: &str = "versioned";
/// The bucket whose rule expires every version, unless it is locked.
pub const LOCKED: &str = "locked";
pub const COLD_CLASS: &str = "STANDARD_IA";
/// The setting `om.lifecycle-day`. It is as long as the clients use one key, so that transitions race their writes.
pub const DAY: Duration = Duration::from_secs(4);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

fn rule(actions: &str) -> String {
    format!("<Rule><Filter></Filter><Status>Enabled</Status>{actions}</Rule>")
}

/// The rules of a seed's buckets, and whether the store has them.
pub struct Rules {
    /// Whether the cluster is finalized, or has been asked to finalize.
    pub may_be_finalized: AtomicBool,
    are_put: AtomicBool,
}

impl Rules {
    pub fn new(is_finalized: bool) -> Self {
        Self { may_be_finalized: is_finalized.into(), are_put: false.into() }
    }

    /// Sends one of the requests, and returns whether it succeeded.
    async fn send(&self, history: &History, request: impl Future<Output = Result<(), S3Error>>) -> bool {
        let Ok(answer) = tokio::time::timeout(REQUEST_TIMEOUT, request).await else { return false };
        let is_early = !self.may_be_finalized.load(Ordering::SeqCst);
        assert!(answer.is_err() || !is_early, "a bucket got a setting of version 102 before finalization");
        if answer.as_ref().is_err_and(|error| error.status == 501) {
            history.count("bucket setting refused before finalization".to_owned());
        }
        answer.inspect_err(|error| println!("a bucket's setting failed: {error}")).is_ok()
    }

    /// Tries once to put all the rules, unless that is done. Returns whether the store has them.
    pub async fn put(&self, s3: &S3Client, history: &History) -> bool {
        if self.are_put.load(Ordering::SeqCst) {
            return true;
        }
        let class = format!("<StorageClass>{COLD_CLASS}</StorageClass>");
        let current = format!("<Transition><Days>0</Days>{class}</Transition>");
        let noncurrent = format!(
            "<NoncurrentVersionTransition><NoncurrentDays>1</NoncurrentDays>{class}</NoncurrentVersionTransition>"
        );
        let expiry = "<Expiration><Days>1</Days></Expiration>\
            <NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";
        let outcomes = [
            self.send(history, s3.set_versioning(VERSIONED, "Enabled")).await,
            // An upgraded cluster encrypts only where it is asked to.
            self.send(history, s3.encrypt_by_default(VERSIONED)).await,
            self.send(history, s3.put_lifecycle(VERSIONED, &rule(&format!("{current}{noncurrent}")))).await,
            self.send(history, s3.put_lifecycle("copies", &rule(&current))).await,
            self.send(history, s3.set_versioning(LOCKED, "Enabled")).await,
            self.send(history, s3.enable_object_lock(LOCKED)).await,
            self.send(history, s3.put_lifecycle(LOCKED, &rule(expiry))).await,
        ];
        let are_put = !outcomes.contains(&false);
        self.are_put.store(are_put, Ordering::SeqCst);
        are_put
    }
}
