//! Lets an async task look rows up without making the other tasks of its thread wait for the disk.

use ozone_consensus::Fault;
use ozone_core::node::blocking;
use ozone_tables::View;

/// Runs `query` on `view`. If that needs the disk, a blocking thread first brings the rows into the cache.
///
/// `prefetch` returns the work for that thread, which should make the same reads. It is called only after a cache miss,
/// so a hit copies no arguments. Its result is dropped, because the answer must come from the view on which access is
/// decided.
pub async fn read<T, R, Work: FnOnce() -> R + Send + 'static>(
    view: &View<'_>,
    query: impl Fn(&View<'_>) -> Result<T, Fault>,
    prefetch: impl FnOnce() -> Work,
) -> Result<T, Fault> {
    match query(&view.cached()) {
        Err(Fault::Storage(error)) if error.is_not_cached() => {}
        outcome => return outcome,
    }
    let work = prefetch();
    blocking(move || drop(work())).await;
    query(view)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::sync::Arc;

    use ozone_consensus::COUNTERS;
    use ozone_proto::Counter;
    use ozone_tables::{Database, Source, Tuning};

    use super::*;

    #[tokio::test]
    async fn only_a_row_that_is_not_cached_is_prefetched() {
        let dir = tempfile::tempdir().unwrap();
        let database = Database::open(dir.path(), &[COUNTERS.name], Tuning::STATE).unwrap();
        let mut transaction = database.transaction();
        transaction.put(&COUNTERS, "key", &Counter { value: 7 });
        transaction.commit().unwrap();
        database.flush().unwrap();
        // This database has a cache of its own, which is empty.
        let database = Arc::new(Database::inspect(dir.path(), Tuning::STATE).unwrap().unwrap());
        let prefetches = Cell::new(0);
        let prefetch = || {
            prefetches.set(prefetches.get() + 1);
            let database = database.clone();
            move || database.get(&COUNTERS, "key")
        };
        for _ in 0..2 {
            // The query may use only the cache, so it succeeds only if the prefetch has run.
            let found = read(&database.view(), |view| Ok(view.cached().get(&COUNTERS, "key")?), prefetch).await;
            assert_eq!((found.unwrap(), prefetches.get()), (Some(Counter { value: 7 }), 1));
        }
    }
}
