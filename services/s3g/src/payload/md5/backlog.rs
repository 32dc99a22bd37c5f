//! The bytes that wait to be hashed, and the choice of the streams that a worker hashes together.
//!
//! Uploads rarely have bytes at hand in the same instant. So hashing may fall a few megabytes behind an upload, which
//! goes on meanwhile, until others have bytes too. No upload waits for another: a stream that is awaited is hashed with
//! whichever other streams have bytes.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::Notify;

use super::lanes::{MAX_LANES, VECTOR_LANES};
use super::state::{State, Work};

/// The most bytes of one stream in a round. Fewer are not worth waking a thread for.
pub const ROUND_BYTES: usize = 256 << 10;
/// A stream that holds this much is hashed even without other streams.
pub const OVERDUE_BYTES: usize = 3 << 20;
/// An upload pauses while its stream holds more than this.
pub const MAX_STREAM_BYTES: usize = 4 << 20;
/// The limit for all streams together. It rises on a machine with so many workers that they would run dry.
pub const MAX_TOTAL_BYTES: usize = 16 << 20;
/// A piece counts for this much more than its length, because even a small one keeps its read buffer alive.
const PIECE_OVERHEAD_BYTES: usize = 4 << 10;
/// A stream that gets no bytes for this long is idle, and other streams no longer wait for it.
pub const IDLE_AFTER: Duration = Duration::from_millis(250);

struct Stream {
    /// This is `None` while a worker has it.
    state: Option<State>,
    pieces: VecDeque<Bytes>,
    held_bytes: usize,
    is_awaited: bool,
    fed: Instant,
    /// The number of the last round that had this stream.
    last_round: u64,
    hashed: Arc<Notify>,
}

impl Stream {
    fn is_idle(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.fed) >= IDLE_AFTER
    }

    fn take_pieces(&mut self) -> VecDeque<Bytes> {
        let mut taken = VecDeque::new();
        let mut room = ROUND_BYTES;
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= room) {
            room -= piece.len();
            self.held_bytes -= piece.len() + PIECE_OVERHEAD_BYTES;
            taken.push_back(piece);
        }
        if let Some(piece) = self.pieces.front_mut() {
            self.held_bytes -= room;
            taken.push_back(piece.split_to(room));
        }
        taken
    }
}

/// Why a stream should be in the next round, with the strongest reason first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Due,
    FillsLane,
    Little,
}

pub struct Backlog {
    streams: HashMap<u64, Stream>,
    next_stream: u64,
    held_bytes: usize,
    rounds: u64,
    busy_workers: usize,
    max_workers: usize,
}

impl Backlog {
    pub fn new(max_workers: usize) -> Self {
        Self { streams: HashMap::new(), next_stream: 0, held_bytes: 0, rounds: 0, busy_workers: 0, max_workers }
    }

    /// Adds a stream, and returns its id. `hashed` is notified after each round that had the stream.
    pub fn open(&mut self, state: State, hashed: Arc<Notify>, now: Instant) -> u64 {
        let stream = Stream {
            state: Some(state),
            pieces: VecDeque::new(),
            held_bytes: 0,
            is_awaited: false,
            fed: now,
            last_round: self.rounds,
            hashed,
        };
        self.next_stream += 1;
        self.streams.insert(self.next_stream, stream);
        self.next_stream
    }

    pub fn close(&mut self, id: u64) {
        self.held_bytes -= self.streams.remove(&id).map_or(0, |stream| stream.held_bytes);
    }

    pub fn push(&mut self, id: u64, piece: Bytes, now: Instant) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.held_bytes += piece.len() + PIECE_OVERHEAD_BYTES;
        self.held_bytes += piece.len() + PIECE_OVERHEAD_BYTES;
        stream.pieces.push_back(piece);
        stream.fed = now;
    }

    fn is_full(&self) -> bool {
        self.held_bytes > MAX_TOTAL_BYTES.max(self.max_workers * MAX_LANES * 2 * ROUND_BYTES)
    }

    /// Whether the stream may take another piece. If not, it counts as awaited.
    pub fn ask_for_room(&mut self, id: u64) -> bool {
        let limit = if self.is_full() { 0 } else { MAX_STREAM_BYTES };
        let Some(stream) = self.streams.get_mut(&id) else { return true };
        stream.is_awaited = stream.held_bytes > limit;
        !stream.is_awaited
    }

    /// Takes the stream's state if all its bytes are hashed. If not, the stream counts as awaited.
    pub fn ask_for_state(&mut self, id: u64) -> Option<State> {
        let stream = self.streams.get_mut(&id)?;
        stream.is_awaited = true;
        stream.state.take_if(|_| stream.pieces.is_empty())
    }

    /// Returns work for one more worker, if one is free and a round is worth starting.
    pub fn start_round(&mut self, now: Instant) -> Option<Vec<Work>> {
        if self.busy_workers == self.max_workers {
            return None;
        }
        let chosen = self.choose(now)?;
        self.busy_workers += 1;
        self.rounds += 1;
        let take = |id| {
            let stream = self.streams.get_mut(&id)?;
            let held_before = stream.held_bytes;
            let work = Work { stream: id, state: stream.state.take()?, pieces: stream.take_pieces() };
            self.held_bytes -= held_before - stream.held_bytes;
            stream.last_round = self.rounds;
            Some(work)
        };
        Some(chosen.into_iter().filter_map(take).collect())
    }

    pub fn end_round(&mut self, round: Vec<Work>) {
        self.busy_workers -= 1;
        for work in round {
            // The stream is gone if its upload was abandoned.
            if let Some(stream) = self.streams.get_mut(&work.stream) {
                stream.state = Some(work.state);
                stream.hashed.notify_one();
            }
        }
    }

    fn choose(&self, now: Instant) -> Option<Vec<u64>> {
        // A stream is a little slower in a lane than alone, so streams share a worker only when there are too few.
        let active = self.streams.values().filter(|stream| !stream.is_idle(now) || stream.held_bytes > 0).count();
        let lanes = active.div_ceil(self.max_workers).min(MAX_LANES);
        let need = |stream: &Stream| match stream.held_bytes {
            _ if stream.is_awaited || stream.is_idle(now) || self.is_full() => Need::Due,
            OVERDUE_BYTES.. => Need::Due,
            ROUND_BYTES.. => Need::FillsLane,
            _ => Need::Little,
        };
        let waiting = self.streams.iter().filter(|(_, stream)| stream.state.is_some() && stream.held_bytes > 0);
        let mut ranked: Vec<_> = waiting.map(|(id, stream)| (need(stream), stream.last_round, *id)).collect();
        ranked.sort_unstable();
        ranked.truncate(lanes);
        let is_due = ranked.first()?.0 == Need::Due;
        let filled = ranked.iter().filter(|(need, ..)| *need != Need::Little).count();
        (is_due || filled >= lanes.min(VECTOR_LANES)).then(|| ranked.into_iter().map(|(.., id)| id).collect())
    }
}
