use std::process::Command;
use std::time::Duration;

use futures::FutureExt;
use openraft::Entry;
use ozone_core::disk::{Folder, Owner};
use ozone_core::ids::NodeId;
use ozone_core::version::Feature;
use ozone_proto::{Empty, LogId, Reason, Role};

use super::version::{apparent_version, version_to_record};
use super::*;
use crate::machine::{Retention, WithoutBackup, take_numbers};

/// A state machine that counts its commands, and refuses the empty one after counting it. `+N` retains checkpoint N,
/// and `-N` deletes it. It does not know the command `?`.
const COUNTING: Machine = Machine {
    tables: &[],
    retention: Retention { tables: &[COUNTERS.name], noun: "copy" },
    without_backup: WithoutBackup::Refuse("no"),
    restore: |_, _| Ok(()),
    finalization: &[
        (Feature { name: "one", since: Version(101) }, |tables| take_numbers(tables, "n", 10).map(drop)),
        (Feature { name: "two", since: Version(105) }, |tables| take_numbers(tables, "n", 100).map(drop)),
    ],
    apply: |transaction, _, command| match (take_numbers(transaction, "n", 1)?, command) {
        (_, []) => Err(Reason::InvalidArgument.because("empty").into()),
        (_, [b'?']) => Err(Fault::UnknownCommand),
        (_, [b'+', id]) => {
            transaction.put(&RETAINED_CHECKPOINTS, number_key((*id).into()), &Empty {});
            Ok(Vec::new())
        }
        (_, [b'-', id]) => {
            transaction.delete(&RETAINED_CHECKPOINTS, number_key((*id).into()));
            Ok(Vec::new())
        }
        (number, _) => Ok(vec![number as u8]),
    },
};

/// Formats the folder if needed and opens its state, as a member does when it starts.
pub fn open(root: &Path, software: u32) -> anyhow::Result<State> {
    let folder = Folder::lock(root)?;
    let software = Version(software);
    let owner = Owner { cluster_id: "test", role: Role::Scm, name: "scm", software };
    if folder.identity(owner)?.is_none() {
        folder.format(owner, NodeId(1))?;
    }
    Ok(State::open(root, COUNTING, software, 4)?)
}

fn run(state: &State, proposal: Proposal) -> Option<Outcome> {
    try_run(state, proposal).unwrap()
}

fn try_run(state: &State, proposal: Proposal) -> io::Result<Option<Outcome>> {
    let database = state.database();
    let mut applied = database.get(&APPLIED, ONLY_KEY).unwrap().unwrap_or_default();
    let log_id = wire::to_log_id(LogId { term: 1, leader: 1, index: applied.applied.unwrap_or_default().index + 1 });
    let entry = Entry { log_id, payload: EntryPayload::Normal(wire::Proposal(proposal)) };
    let mut transaction = database.batch();
    let reply = state.apply_entry(&mut transaction, &mut applied, entry)?;
    transaction.commit_kept()?;
    Ok(reply.outcome)
}

fn command(id: u8, command: &[u8]) -> Proposal {
    Proposal { request_id: vec![id], command: command.to_vec(), ..Proposal::default() }
}

/// Copies the folder as a crash would leave it. It retries until no file changes during the copy, because RocksDB
/// compacts in the background.
pub fn crash_image(dir: &Path) -> tempfile::TempDir {
    let files = || Command::new("find").arg(dir).args(["-printf", "%p %s\\n"]).output().unwrap().stdout;
    let copy_if_still = |_| {
        let before = files();
        let image = tempfile::tempdir().unwrap();
        let copied = Command::new("cp").arg("-aT").args([dir, image.path()]).status().unwrap();
        (files() == before).then(|| {
            assert!(copied.success());
            image
        })
    };
    (0..1000).find_map(copy_if_still).expect("the folder keeps changing")
}

#[test]
fn a_repeated_request_takes_effect_once_until_two_epochs_have_passed() {
    let dir = tempfile::tempdir().unwrap();
    let state = open(dir.path(), 100).unwrap();
    let forget = || run(&state, Proposal { forget_old_replies: true, ..Proposal::default() });
    assert_eq!(run(&state, command(1, b"x")), Some(Outcome::Value(vec![1])));
    forget();
    assert_eq!(run(&state, command(1, b"x")), Some(Outcome::Value(vec![1])));
    forget();
    assert_eq!(state.database().scan(&REPLIES, []).unwrap().count(), 0);
    assert_eq!(run(&state, command(1, b"x")), Some(Outcome::Value(vec![2])));
}

#[test]
fn a_refused_command_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let state = open(dir.path(), 100).unwrap();
    assert!(matches!(run(&state, command(1, b"")), Some(Outcome::Refusal(_))));
    assert_eq!(run(&state, command(2, b"x")), Some(Outcome::Value(vec![1])));
}

#[test]
fn the_entries_of_one_batch_keep_their_own_outcomes_and_count_even_if_a_later_one_stops_the_member() {
    let dir = tempfile::tempdir().unwrap();
    let state = open(dir.path(), 100).unwrap();
    // The second is refused, the third repeats the first, the fourth retains a checkpoint, and the last is unknown.
    let proposals =
        [command(1, b"x"), command(2, b""), command(1, b"x"), command(3, b"+a"), command(4, b"x"), command(5, b"?")];
    let entries = proposals.into_iter().zip(1..).map(|(proposal, index)| {
        let log_id = wire::to_log_id(LogId { term: 1, leader: 1, index });
        Ok((Entry { log_id, payload: EntryPayload::Normal(wire::Proposal(proposal)) }, None))
    });
    assert!(state.apply_batch(entries.collect()).is_err());
    let database = state.database();
    assert_eq!(read_applied_state(&database).unwrap().0.map(|id| id.index), Some(5));
    assert_eq!(count_in(&database), 3);
    assert!(matches!(reply_to(&database, &[2]).unwrap().unwrap().outcome, Some(Outcome::Refusal(_))));
    let retained = Database::open_read_only(&state.retained_dir(b'a'.into()), &[COUNTERS.name]).unwrap();
    assert_eq!(count_in(&retained), 1);
}

#[test]
fn a_member_stops_at_a_command_that_it_lacks_and_neither_applies_nor_skips_it() {
    for (needs_version, bytes, message) in [
        (105, b"x", "the command in log entry 2 needs software of version 105 or later; this is 102"),
        (102, b"?", "this build of version 102 does not know the command in log entry 2"),
        (0, b"?", "this build of version 102 does not know the command in log entry 2"),
    ] {
        let dir = tempfile::tempdir().unwrap();
        let state = open(dir.path(), 102).unwrap();
        run(&state, Proposal { needs_version: 102, ..command(1, b"x") });
        let error = try_run(&state, Proposal { needs_version, ..command(2, bytes) }).unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
        let database = state.database();
        assert_eq!(read_applied_state(&database).unwrap().0.map(|id| id.index), Some(1));
        assert_eq!(count_in(&database), 1);
        assert_eq!(database.scan(&REPLIES, []).unwrap().count(), 1);
    }
}

#[test]
fn a_member_that_stopped_at_a_command_applies_it_after_its_upgrade() {
    let dir = tempfile::tempdir().unwrap();
    let proposal = || Proposal { needs_version: 105, ..command(1, b"x") };
    assert!(try_run(&open(dir.path(), 102).unwrap(), proposal()).is_err());
    assert_eq!(run(&open(dir.path(), 105).unwrap(), proposal()), Some(Outcome::Value(vec![1])));
}

#[test]
fn a_proposal_names_its_version_only_if_software_101_lacks_the_command() {
    let needs = |since| Some(Feature { name: "wings", since: Version(since) });
    assert_eq!([None, needs(101), needs(102), needs(105)].map(version_to_record), [0, 0, 102, 105]);
}

fn finalize(state: &State, to: u32) -> Result<u32, String> {
    try_run(state, Proposal { finalize_to: to, ..Proposal::default() }).map_err(|error| error.to_string())?;
    Ok(apparent_version(&*state.database()).unwrap().0)
}

#[test]
fn members_finalize_together_and_one_with_too_old_software_stops() {
    let stops =
        || Err("the group is at version 105 and needs software of that version or later; this is 100".to_owned());
    // Each case is the apparent version, each member's software with the leader's first, and each member's outcome.
    for (apparent, software, outcomes) in [
        (100, [105, 105, 105], [Ok(105), Ok(105), Ok(105)]),
        (100, [100, 105, 105], [Ok(100), Ok(100), Ok(100)]),
        (100, [105, 105, 100], [Ok(105), Ok(105), stops()]),
        (105, [105, 105, 105], [Ok(105), Ok(105), Ok(105)]),
        // The last member was down, and replays the entry after it has been upgraded once more.
        (100, [105, 105, 110], [Ok(105), Ok(105), Ok(105)]),
    ] {
        let outcome = |own| {
            let dir = tempfile::tempdir().unwrap();
            let state = open(dir.path(), own).unwrap();
            finalize(&state, apparent).unwrap();
            finalize(&state, software[0])
        };
        assert_eq!(software.map(outcome), outcomes);
    }
}

#[test]
fn members_act_as_the_old_version_on_new_software_and_can_go_back_until_they_finalize() {
    let dir = tempfile::tempdir().unwrap();
    for software in [100, 105, 100, 110] {
        let state = open(dir.path(), software).unwrap();
        assert_eq!(finalize(&state, 100), Ok(100));
        state.database().flush().unwrap();
    }
    assert_eq!(finalize(&open(dir.path(), 110).unwrap(), 105), Ok(105));
    let error = open(dir.path(), 100).err().unwrap().to_string();
    assert!(error.contains("is at version 105 and needs software of that version"), "{error}");
}

#[test]
fn one_entry_finalizes_several_versions_and_a_repeat_runs_no_action_again() {
    let dir = tempfile::tempdir().unwrap();
    let state = open(dir.path(), 105).unwrap();
    assert_eq!([100, 105, 105, 101].map(|to| finalize(&state, to).unwrap()), [100, 105, 105, 105]);
    assert_eq!(run(&state, command(1, b"x")), Some(Outcome::Value(vec![111])));
}

#[tokio::test]
async fn a_member_takes_the_apparent_version_from_a_checkpoint_if_its_software_can() {
    let [leader, new, old] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let source = open(leader.path(), 105).unwrap();
    finalize(&source, 105).unwrap();
    let checkpoint = source.checkpoint().await.unwrap().snapshot;
    let refused = open(old.path(), 100).unwrap().install(&checkpoint).unwrap_err().to_string();
    assert!(refused.contains("the group is at version 105"), "{refused}");

    let state = open(new.path(), 105).unwrap();
    state.install(&checkpoint).unwrap();
    assert_eq!(apparent_version(&*state.database()).unwrap(), Version(105));
    drop(state);
    assert!(open(new.path(), 100).is_err());
}

pub fn apply(state: &State, command: &[u8]) {
    run(state, Proposal { command: command.to_vec(), ..Proposal::default() });
}

/// The number of commands that a database has applied.
pub fn count_in(database: &Database) -> u64 {
    database.get(&COUNTERS, "n").unwrap().unwrap_or_default().value
}

#[tokio::test]
async fn a_retained_checkpoint_keeps_the_state_before_its_entry_until_it_is_deleted() {
    let dir = tempfile::tempdir().unwrap();
    let state = open(dir.path(), 100).unwrap();
    [&b"x"[..], b"+\x01", b"x", b"+\x02", b"-\x01"].iter().for_each(|command| apply(&state, command));
    assert_eq!(state.read_retained(1, count_in).await.unwrap(), Some(1));
    state.clean_up().await.unwrap();
    assert_eq!(state.read_retained(1, count_in).await.unwrap(), None);
    assert_eq!(state.read_retained(2, count_in).await.unwrap(), Some(3));
}

#[tokio::test]
async fn a_crash_between_a_checkpoint_and_its_row_leaves_neither_and_a_lost_checkpoint_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let state = open(dir.path(), 100).unwrap();
    [&b"+\x01"[..], b"+\x02"].iter().for_each(|command| apply(&state, command));
    // The second row is in memory only, so a copy is what a crash would leave.
    let image = crash_image(dir.path());
    assert!(image.path().join("state-0/snapshots/2").exists());

    let state = open(image.path(), 100).unwrap();
    assert_eq!(Vec::from_iter(retained_ids(&state.database()).unwrap()), [1]);
    assert!(state.retained_dir(1).exists() && !state.retained_dir(2).exists());
    apply(&state, b"+\x02");
    assert_eq!(state.read_retained(2, count_in).await.unwrap(), Some(1));

    fs::remove_dir_all(state.retained_dir(1)).unwrap();
    assert!(state.read_retained(1, count_in).await.unwrap_err().to_string().contains("snapshots/1"));
    drop(state);
    assert!(open(image.path(), 100).err().unwrap().to_string().contains("snapshots/1 is gone"));
}

#[tokio::test]
async fn removing_and_reading_retained_checkpoints_wait_for_the_lock_and_commands_do_not() {
    let dir = tempfile::tempdir().unwrap();
    let state = open(dir.path(), 100).unwrap();
    let lock = state.pool().lock(Duration::ZERO).await.unwrap();
    [b"+\x01", b"+\x02", b"-\x01"].iter().for_each(|command| apply(&state, *command));
    let mut clean_up = state.clean_up().boxed();
    let mut read = state.read_retained(2, count_in).boxed();
    let either = futures::future::select(&mut clean_up, &mut read);
    assert!(tokio::time::timeout(Duration::from_millis(300), either).await.is_err());
    assert!(state.retained_dir(1).exists());

    drop(lock);
    assert_eq!((clean_up.await.unwrap(), read.await.unwrap()), ((), Some(1)));
    assert!(!state.retained_dir(1).exists());
}
