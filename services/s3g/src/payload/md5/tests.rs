use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use md5::Digest;
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};

use super::backlog::{Backlog, IDLE_AFTER, MAX_STREAM_BYTES, MAX_TOTAL_BYTES, OVERDUE_BYTES, ROUND_BYTES};
use super::lanes::MAX_LANES;
use super::state::{Effort, State, Work, hash_together};
use super::{Md5, Workers};

fn random_bytes(random: &mut SmallRng, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    random.fill_bytes(&mut bytes);
    bytes.into()
}

fn random_pieces(random: &mut SmallRng, mut body: Bytes, longest: usize) -> VecDeque<Bytes> {
    let next = || (!body.is_empty()).then(|| body.split_to(random.random_range(0..=longest).min(body.len())));
    std::iter::from_fn(next).collect()
}

fn reference(body: &[u8]) -> [u8; 16] {
    md5::Md5::digest(body).into()
}

#[test]
fn one_stream_of_any_length_has_the_reference_digest() {
    let random = &mut SmallRng::seed_from_u64(1);
    for length in 0..300 {
        let body = random_bytes(random, length);
        let mut state = State::default();
        random_pieces(random, body.clone(), 200).iter().for_each(|piece| state.update(piece));
        assert_eq!(state.finish(), reference(&body), "{length}");
    }
}

#[test]
fn streams_that_are_hashed_together_have_the_reference_digests_however_they_are_split() {
    for seed in 0..20 * MAX_LANES {
        let random = &mut SmallRng::seed_from_u64(seed as u64);
        let mut bodies = Vec::new();
        let mut round = Vec::new();
        for stream in 0..=(seed % MAX_LANES) as u64 {
            let length = random.random_range(0..2000);
            let body = random_bytes(random, length);
            round.push(Work { stream, state: State::default(), pieces: random_pieces(random, body.clone(), 700) });
            bodies.push(body);
        }
        hash_together(&mut round);
        for (work, body) in round.into_iter().zip(bodies) {
            assert_eq!(work.state.finish(), reference(&body), "seed {seed}, stream {}", work.stream);
        }
    }
}

#[test]
fn the_effort_counts_a_pass_once_however_many_lanes_it_has() {
    let work = |length| Work { stream: 0, state: State::default(), pieces: [vec![7; length].into()].into() };
    assert_eq!(hash_together(&mut [640, 640, 1280].map(work)), Effort { bytes: 2560, pass_bytes: 1280 });
}

/// A backlog whose clock stands still unless the test moves it.
struct Scene {
    backlog: Backlog,
    now: Instant,
}

impl Scene {
    /// Opens a stream for each length, with ids from 1, and gives it that many bytes.
    fn new(workers: usize, lengths: &[usize]) -> Self {
        let mut scene = Self { backlog: Backlog::new(workers), now: Instant::now() };
        for length in lengths {
            let id = scene.backlog.open(State::default(), Default::default(), scene.now);
            if *length > 0 {
                scene.push(id, *length);
            }
        }
        scene
    }

    fn push(&mut self, id: u64, length: usize) {
        self.backlog.push(id, vec![0; length].into(), self.now);
    }

    /// The streams of each round that starts now.
    fn rounds(&mut self) -> Vec<Vec<u64>> {
        let rounds = std::iter::from_fn(|| self.backlog.start_round(self.now));
        rounds.map(|round| round.iter().map(|work| work.stream).collect()).collect()
    }
}

#[test]
fn a_lone_stream_is_hashed_as_soon_as_it_fills_a_round() {
    let mut scene = Scene::new(1, &[ROUND_BYTES / 2]);
    assert!(scene.rounds().is_empty());
    scene.push(1, ROUND_BYTES / 2);
    assert_eq!(scene.rounds(), [[1]]);
}

#[test]
fn hashing_is_put_off_until_the_lanes_are_full_while_the_uploads_go_on() {
    let mut scene = Scene::new(1, &[OVERDUE_BYTES / 2, ROUND_BYTES, ROUND_BYTES, 0]);
    assert!(scene.backlog.ask_for_room(1));
    assert!(scene.rounds().is_empty());
    scene.push(4, ROUND_BYTES);
    assert_eq!(scene.rounds(), [[1, 2, 3, 4]]);
}

#[test]
fn a_stream_that_is_overdue_or_awaited_is_hashed_with_whichever_other_streams_have_bytes() {
    assert_eq!(Scene::new(1, &[100, OVERDUE_BYTES, 0]).rounds(), [[2, 1]]);
    let mut scene = Scene::new(1, &[100, 100, 0]);
    assert!(scene.backlog.ask_for_state(2).is_none());
    assert_eq!(scene.rounds(), [[2, 1]]);
}

#[test]
fn a_stalled_stream_is_not_waited_for_and_its_bytes_are_not_kept() {
    let mut scene = Scene::new(1, &[0, 0]);
    scene.now += IDLE_AFTER;
    scene.push(1, ROUND_BYTES);
    assert_eq!(scene.rounds(), [[1]]);

    let mut scene = Scene::new(1, &[100]);
    scene.now += IDLE_AFTER;
    assert_eq!(scene.rounds(), [[1]]);
}

#[test]
fn streams_share_a_worker_only_when_there_are_too_few_workers() {
    let lanes = |workers, streams| {
        Vec::from_iter(Scene::new(workers, &vec![ROUND_BYTES; streams]).rounds().iter().map(Vec::len))
    };
    assert_eq!(lanes(16, 3), [1, 1, 1]);
    assert_eq!(lanes(2, 6), [3, 3]);
    assert_eq!(lanes(2, 30), [MAX_LANES, MAX_LANES]);
}

#[test]
fn streams_take_turns_when_they_outnumber_the_lanes() {
    let Scene { mut backlog, now } = Scene::new(1, &[3 * ROUND_BYTES; MAX_LANES + 1]);
    let first = backlog.start_round(now).unwrap();
    backlog.end_round(first);
    assert_eq!(backlog.start_round(now).unwrap()[0].stream, MAX_LANES as u64 + 1);
}

#[test]
fn an_upload_pauses_when_its_stream_or_the_whole_backlog_is_full() {
    assert!(!Scene::new(1, &[MAX_STREAM_BYTES + 1]).backlog.ask_for_room(1));
    let mut scene = Scene::new(1, &[100, MAX_TOTAL_BYTES, 0]);
    assert!(!scene.backlog.ask_for_room(1) && scene.backlog.ask_for_room(3));
    scene.backlog.close(2);
    assert!(scene.backlog.ask_for_room(1));
}

#[tokio::test]
async fn uploads_get_their_digests_beside_one_that_stalls_and_one_that_is_abandoned() {
    for count in [1, 3] {
        let workers = Workers::new(count);
        let mut stalled = Md5::on(&workers);
        stalled.update(vec![1; 100_000].into()).await;
        Md5::on(&workers).update(vec![2; ROUND_BYTES].into()).await;
        let upload = async |seed| {
            let random = &mut SmallRng::seed_from_u64(seed);
            let length = random.random_range(0..3 * ROUND_BYTES / 2);
            let body = random_bytes(random, length);
            let mut md5 = Md5::on(&workers);
            for piece in random_pieces(random, body.clone(), 100_000) {
                md5.update(piece).await;
                tokio::task::yield_now().await;
            }
            assert_eq!(md5.finish().await, reference(&body), "seed {seed}");
        };
        tokio::time::timeout(Duration::from_secs(60), join_all((0..10).map(upload))).await.unwrap();
        assert_eq!(stalled.finish().await, reference(&vec![1; 100_000]));
    }
}
