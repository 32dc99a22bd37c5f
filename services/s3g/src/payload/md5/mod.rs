//! Computes the MD5 of large bodies on worker threads, several bodies at a time.
//!
//! `backlog` decides which bodies a worker takes, `state` lines their bytes up, and `lanes` does the arithmetic.

mod backlog;
mod lanes;
mod state;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use bytes::Bytes;
use ozone_core::telemetry::{Counter, Telemetry};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::backlog::Backlog;
use self::state::{State, Work, hash_together};

/// A body's first bytes are hashed on the calling thread, because handing so few to another would cost about as much.
const INLINE_BYTES: u64 = 64 << 10;

/// The workers belong to the process, like the cores. They get half of those, since hashing is the smaller part of an
/// upload's work.
static WORKERS: LazyLock<Arc<Workers>> =
    LazyLock::new(|| Workers::new(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2))));

pub fn export_metrics(telemetry: &Telemetry) {
    telemetry.register("s3_md5_bytes", "Bytes that the MD5 workers hashed", WORKERS.bytes.clone());
    let help = "Bytes that the MD5 workers advanced by. Hashing 1 MiB of each of several bodies at once adds 1 MiB";
    telemetry.register("s3_md5_pass_bytes", help, WORKERS.pass_bytes.clone());
}

struct Workers {
    backlog: Mutex<Backlog>,
    bytes: Counter,
    pass_bytes: Counter,
}

impl Workers {
    fn new(count: usize) -> Arc<Self> {
        Arc::new(Self {
            backlog: Backlog::new(count).into(),
            bytes: Counter::default(),
            pass_bytes: Counter::default(),
        })
    }

    fn start_rounds(self: &Arc<Self>) {
        while let Some(round) = self.next_round() {
            let workers = self.clone();
            tokio::task::spawn_blocking(move || workers.work(round));
        }
    }

    fn next_round(&self) -> Option<Vec<Work>> {
        self.backlog.lock().start_round(Instant::now())
    }

    fn work(self: Arc<Self>, mut round: Vec<Work>) {
        loop {
            let effort = hash_together(&mut round);
            self.bytes.inc_by(effort.bytes);
            self.pass_bytes.inc_by(effort.pass_bytes);
            self.backlog.lock().end_round(round);
            let Some(next) = self.next_round() else { return };
            round = next;
            self.start_rounds();
        }
    }
}

/// A body's place in the backlog. Dropping it frees the bytes that are still there.
struct Ticket {
    workers: Arc<Workers>,
    stream: u64,
    hashed: Arc<Notify>,
}

impl Ticket {
    fn new(workers: &Arc<Workers>, state: State) -> Self {
        let hashed = Arc::new(Notify::new());
        let stream = workers.backlog.lock().open(state, hashed.clone(), Instant::now());
        Self { workers: workers.clone(), stream, hashed }
    }

    async fn push(&self, piece: Bytes) {
        self.workers.backlog.lock().push(self.stream, piece, Instant::now());
        self.wait_for(|backlog| backlog.ask_for_room(self.stream).then_some(())).await
    }

    async fn wait_for<T>(&self, ask: impl Fn(&mut Backlog) -> Option<T>) -> T {
        loop {
            let answer = ask(&mut self.workers.backlog.lock());
            self.workers.start_rounds();
            match answer {
                Some(answer) => return answer,
                None => self.hashed.notified().await,
            }
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.workers.backlog.lock().close(self.stream);
    }
}

enum Progress {
    Inline(State),
    Queued(Ticket),
}

/// Computes the MD5 of one body.
pub struct Md5 {
    workers: Arc<Workers>,
    progress: Progress,
}

impl Md5 {
    pub fn new() -> Self {
        Self::on(&WORKERS)
    }

    fn on(workers: &Arc<Workers>) -> Self {
        Self { workers: workers.clone(), progress: Progress::Inline(State::default()) }
    }

    /// Adds a piece. This waits only if hashing has fallen too far behind.
    pub async fn update(&mut self, piece: Bytes) {
        if let Progress::Inline(state) = &mut self.progress {
            if state.length() + piece.len() as u64 <= INLINE_BYTES {
                return state.update(&piece);
            }
            self.progress = Progress::Queued(Ticket::new(&self.workers, std::mem::take(state)));
        }
        if let Progress::Queued(ticket) = &self.progress {
            ticket.push(piece).await;
        }
    }

    pub async fn finish(self) -> [u8; 16] {
        match self.progress {
            Progress::Inline(state) => state.finish(),
            Progress::Queued(ticket) => ticket.wait_for(|backlog| backlog.ask_for_state(ticket.stream)).await.finish(),
        }
    }
}
