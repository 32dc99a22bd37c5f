//! The direct connections to one node. They are opened and closed in the background, as the calls need them.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep, timeout};

use super::wire::Wire;
use crate::net::dial::{Connection, Dialer};

const MAX_CONNECTIONS_TO_A_NODE: usize = 64;
const MAX_CONNECTIONS_OF_A_PROCESS: usize = 1024;
/// A connection that no call has used for this long is closed.
pub const IDLE_LIMIT: Duration = Duration::from_secs(20);
/// A cancelled call closes its connection. This pause keeps a stream of those from using up the host's ports.
const PAUSE_AFTER_OPENING: Duration = Duration::from_millis(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// The pause after a node has rejected the greeting, as software before version 102 does.
const PAUSE_AFTER_REJECTION: Duration = Duration::from_secs(10);

static ROOM_IN_PROCESS: Semaphore = Semaphore::const_new(MAX_CONNECTIONS_OF_A_PROCESS);

/// An open connection, which counts against both limits.
pub struct Pooled {
    pub wire: Wire<Connection>,
    _room: (OwnedSemaphorePermit, SemaphorePermit<'static>),
}

pub struct Pool {
    dialer: Dialer,
    /// Each idle connection with the time of its last use, oldest first.
    idle: Mutex<VecDeque<(Instant, Pooled)>>,
    /// Notified when a call found no connection.
    shortage: Arc<Notify>,
    upkeep: Once,
}

impl Pool {
    pub fn new(dialer: Dialer) -> Arc<Self> {
        Arc::new(Self { dialer, idle: Mutex::default(), shortage: Arc::default(), upkeep: Once::new() })
    }

    /// Takes the idle connection that was used last. If there is none, one more is opened for later calls.
    pub fn take(self: &Arc<Self>) -> Option<Pooled> {
        loop {
            let Some((_, mut connection)) = self.idle.lock().pop_back() else { break };
            // Between calls a server sends nothing, so a read can only find that the connection has ended.
            if tokio::task::unconstrained(connection.wire.wait_for_bytes()).now_or_never().is_none() {
                return Some(connection);
            }
        }
        self.upkeep.call_once(|| drop(tokio::spawn(keep_up(Arc::downgrade(self), self.shortage.clone()))));
        self.shortage.notify_one();
        None
    }

    pub fn put_back(&self, connection: Pooled) {
        self.idle.lock().push_back((Instant::now(), connection));
    }

    /// Closes the idle connections after a call has failed. Each might otherwise fail a call too.
    pub fn clear(&self) {
        self.idle.lock().clear();
    }

    /// Opens one connection, and returns how long to wait before the next.
    async fn grow(&self, room_at_node: &Arc<Semaphore>) -> Duration {
        let (Ok(at_node), Ok(in_process)) = (room_at_node.clone().try_acquire_owned(), ROOM_IN_PROCESS.try_acquire())
        else {
            return PAUSE_AFTER_OPENING;
        };
        let Ok(mut wire) = self.dialer.clone().dial().await.map(Wire::new) else { return PAUSE_AFTER_FAILURE };
        match wire.greet().await {
            Ok(()) => {
                self.put_back(Pooled { wire, _room: (at_node, in_process) });
                PAUSE_AFTER_OPENING
            }
            Err(error) if error.kind() == io::ErrorKind::TimedOut => PAUSE_AFTER_FAILURE,
            Err(_) => PAUSE_AFTER_REJECTION,
        }
    }
}

/// Opens and closes connections, until the pool is dropped.
async fn keep_up(pool: Weak<Pool>, shortage: Arc<Notify>) {
    let room_at_node = Arc::new(Semaphore::new(MAX_CONNECTIONS_TO_A_NODE));
    loop {
        let is_short = timeout(IDLE_LIMIT / 2, shortage.notified()).await.is_ok();
        let Some(pool) = pool.upgrade() else { return };
        pool.idle.lock().retain(|(used, _)| used.elapsed() < IDLE_LIMIT);
        if is_short {
            sleep(pool.grow(&room_at_node).await).await;
        }
    }
}
