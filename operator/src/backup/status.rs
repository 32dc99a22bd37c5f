//! Works out an OzoneBackup's status, as pure functions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use serde::Deserialize;

use super::task_state::TaskState;
use super::timing::Timing;
use crate::resources::{BackupFailure, COMPLETE, CompleteBackup, FAILED, OzoneBackup, OzoneBackupStatus, READY};
use crate::runtime::conditions::{Cause, ConditionBuilder};

pub const LATE: &str = "Late";
pub const DELETIONS_HELD: &str = "DeletionsHeld";
const RUNNING: &str = "Running";
const SUSPENDED: &str = "Suspended";
const HOLD_REFUSED: &str = "NotFinalized";
const PRUNING_FAILED: &str = "PruningFailed";

/// What `ozone admin metadata backup` reports.
#[derive(Deserialize)]
pub struct BackupResult {
    name: String,
    bytes: i64,
    holds_scm: bool,
    held_until: Option<Time>,
    hold_refusal: Option<String>,
    pruning_error: Option<String>,
    kept: Option<i32>,
    #[serde(default)]
    newest: Vec<String>,
}

/// One run of the command.
pub struct Attempt {
    pub started: Timestamp,
    pub generation: i64,
    pub state: TaskState<BackupResult>,
}

/// Enters an attempt into the status. Entering an ended one again changes nothing.
pub fn record(status: &mut OzoneBackupStatus, attempt: Attempt, now: Timestamp) {
    let Attempt { started, generation, state } = attempt;
    status.running_since = None;
    match state {
        TaskState::UnderWay(_) => status.running_since = Some(Time(started)),
        TaskState::Succeeded(result) => {
            let BackupResult { name, bytes, holds_scm, held_until, hold_refusal, pruning_error, kept, newest } = result;
            let time = Time(started);
            status.last_backup =
                Some(CompleteBackup { name, time, bytes, holds_scm, held_until, hold_refusal, pruning_error });
            status.last_failure = None;
            status.kept = kept;
            status.backups = newest;
        }
        TaskState::Failed(_) if status.last_failure.as_ref().is_some_and(|known| known.time.0 > started) => {}
        TaskState::Failed(why) => {
            let message = Cause::new(FAILED, why).message;
            status.last_failure = Some(BackupFailure { time: Time(now), message, generation });
        }
    }
}

/// Sets the conditions. `obstacle` is why a backup that is due cannot start, and `hindrance` is why the pod of one that
/// has started does not run yet.
pub fn conclude(
    backup: &OzoneBackup,
    status: &mut OzoneBackupStatus,
    timing: Option<&Timing>,
    (obstacle, hindrance): (Option<Cause>, Option<String>),
    now: Timestamp,
) {
    let is_scheduled = backup.spec.schedule.is_some();
    let overdue = timing.filter(|_| is_scheduled).and_then(|timing| timing.overdue_since(backup, status, now));
    let late = overdue.map(|due| Cause::new(LATE, format!("No backup is complete, and one was due at {due}")));
    let failure = status.last_failure.as_ref();
    let failure = failure.map(|failure| Cause::new("BackupFailed", format!("The backup failed: {}", failure.message)));
    let running = status.running_since.as_ref().map(|_| match hindrance {
        Some(why) => Cause::new(RUNNING, format!("The backup's pod has not started: {why}")),
        None => Cause::new(RUNNING, "The backup is under way"),
    });
    let trouble = obstacle.or(failure.clone()).or(late.clone());
    let (holds, cause) = match (trouble, &status.last_backup) {
        (Some(cause), _) => (false, cause),
        (None, Some(last)) => (true, describe_success(last, backup.spec.suspend)),
        (None, None) => (false, running.unwrap_or_else(|| Cause::new(SUSPENDED, "spec.suspend is true"))),
    };

    let builder = ConditionBuilder { previous: &status.conditions, generation: backup.metadata.generation, now };
    let flag = |kind: &str, cause: Option<Cause>, otherwise: Cause| {
        builder.condition(kind, Some(cause.is_some()), cause.unwrap_or(otherwise))
    };
    let mut conditions = vec![
        builder.condition(if is_scheduled { READY } else { COMPLETE }, Some(holds), cause),
        flag(FAILED, failure, Cause::new("NoFailure", "The latest attempt has not failed")),
    ];
    conditions.extend(is_scheduled.then(|| flag(LATE, late, Cause::new("NotLate", "No backup is overdue"))));
    conditions.extend(status.last_backup.as_ref().map(|last| {
        let (is_held, cause) = describe_hold(last, now);
        builder.condition(DELETIONS_HELD, Some(is_held), cause)
    }));
    status.summary = Some(conditions[0].reason.clone());
    status.conditions = conditions;
    let next = timing.and_then(|timing| timing.next_start(backup, status));
    status.next_time = next.filter(|_| status.running_since.is_none()).map(Time);
}

fn describe_success(last: &CompleteBackup, is_suspended: bool) -> Cause {
    let done = format!("The backup {} is complete", last.name);
    match &last.pruning_error {
        Some(error) => Cause::new(PRUNING_FAILED, format!("{done}, and older ones were not deleted: {error}")),
        None if is_suspended => Cause::new(SUSPENDED, format!("{done}, and spec.suspend is true")),
        None => Cause::new("BackedUp", done),
    }
}

fn describe_hold(last: &CompleteBackup, now: Timestamp) -> (bool, Cause) {
    let unheld = |reason, why: String| {
        (false, Cause::new(reason, format!("An object that is deleted now cannot be restored: {why}")))
    };
    match (&last.held_until, &last.hold_refusal) {
        (Some(Time(until)), _) if now < *until => {
            (true, Cause::new("Held", format!("The newest backup has a hold on its objects' data until {until}")))
        }
        (Some(Time(until)), _) => unheld("Expired", format!("the newest backup's hold ended at {until}")),
        (None, Some(refusal)) => unheld(HOLD_REFUSED, refusal.clone()),
        (None, None) => unheld("NotAskedFor", "spec.holdDeletionsFor was zero".to_owned()),
    }
}

/// Whether the change to this condition deserves an Event, and if so, whether that is a Warning.
pub fn is_alarming(condition: &Condition) -> Option<bool> {
    let reason = condition.reason.as_str();
    match condition.type_.as_str() {
        READY | COMPLETE => {
            Some(reason == PRUNING_FAILED || (condition.status == "False" && ![RUNNING, SUSPENDED].contains(&reason)))
        }
        _ => (reason == HOLD_REFUSED).then_some(true),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn at(time: &str) -> Timestamp {
        format!("2030-01-01T{time}:00Z").parse().unwrap()
    }

    fn backup(mut spec: Value) -> OzoneBackup {
        spec["cluster"] = json!("demo");
        spec["location"] = json!({"claimName": "backups"});
        spec["keySecretName"] = json!("key");
        let metadata = json!({"generation": 2, "creationTimestamp": Time(at("00:30"))});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
    }

    /// `history` has attempts such as `good 00:30`. Returns the conditions that hold, the summary and the next start.
    fn judge(spec: &Value, history: &[&str], now: &str) -> String {
        let backup = backup(spec.clone());
        let mut status = OzoneBackupStatus::default();
        for (outcome, time) in history.iter().map(|attempt| attempt.split_once(' ').unwrap()) {
            let mut result = json!({"name": "n", "bytes": 1, "holds_scm": true});
            match outcome {
                "unheld" => result["hold_refusal"] = json!("it needs version 102"),
                _ => result["held_until"] = json!(Time(at("05:00"))),
            }
            let state = match outcome {
                "good" | "unheld" => TaskState::Succeeded(serde_json::from_value(result).unwrap()),
                "running" => TaskState::UnderWay(None),
                _ => TaskState::Failed("no".to_owned()),
            };
            let generation = if outcome == "edited" { 1 } else { 2 };
            record(&mut status, Attempt { started: at(time), generation, state }, at(time));
        }
        let timing = Timing::new(&backup.spec, at(now));
        conclude(&backup, &mut status, timing.as_ref().ok(), (timing.as_ref().err().cloned(), None), at(now));
        let holding = status.conditions.iter().filter(|it| it.status == "True" || it.reason == HOLD_REFUSED);
        let holding: Vec<_> = holding.map(|it| if it.status == "True" { &*it.type_ } else { &*it.reason }).collect();
        let next = status.next_time.map_or("never".to_owned(), |time| time.0.strftime("%H:%M").to_string());
        format!("{}; {}; {next}", holding.join(" "), status.summary.unwrap())
    }

    #[test]
    fn the_status_follows_the_attempts_and_the_clock() {
        let once = json!({});
        let hourly = json!({"schedule": "0 * * * *", "timeout": "10m"});
        let suspended = json!({"schedule": "0 * * * *", "suspend": true});
        for (spec, history, now, expected) in [
            (&once, &["running 00:30"][..], "00:31", "; Running; never"),
            (&once, &["good 00:30"], "04:00", "Complete DeletionsHeld; BackedUp; never"),
            (&once, &["good 00:30"], "06:00", "Complete; BackedUp; never"),
            (&once, &["unheld 00:30"], "00:31", "Complete NotFinalized; BackedUp; never"),
            (&once, &["edited 00:30"], "06:00", "Failed; BackupFailed; never"),
            (&hourly, &["good 00:30"], "00:40", "Ready DeletionsHeld; BackedUp; 01:00"),
            (&hourly, &["good 01:00"], "01:00", "Ready DeletionsHeld; BackedUp; 02:00"),
            (&hourly, &["good 00:30", "running 01:00"], "01:10", "Ready DeletionsHeld; BackedUp; never"),
            (&hourly, &["good 00:30"], "01:11", "Late DeletionsHeld; Late; 01:00"),
            (&hourly, &["good 00:30", "good 03:20"], "03:21", "Ready DeletionsHeld; BackedUp; 04:00"),
            (&hourly, &["good 00:30", "bad 01:01"], "01:02", "Failed DeletionsHeld; BackupFailed; 01:06"),
            (&hourly, &["bad 00:58"], "00:59", "Failed Late; BackupFailed; 01:00"),
            (&hourly, &["edited 00:31"], "00:32", "Failed; BackupFailed; 00:31"),
            (&hourly, &["bad 00:30", "good 00:35"], "00:36", "Ready DeletionsHeld; BackedUp; 01:00"),
            (&suspended, &["good 00:30"], "09:00", "Ready; Suspended; never"),
            (&suspended, &[], "09:00", "; Suspended; never"),
            (&json!({"schedule": "0 0 30 2 *"}), &[], "00:31", "; InvalidSpec; never"),
            (&json!({"schedule": "61 * * * *"}), &[], "00:31", "; InvalidSpec; never"),
            (&json!({"schedule": "0 0 * * * *"}), &[], "00:31", "; InvalidSpec; never"),
            (&json!({"holdDeletionsFor": "367d"}), &[], "00:31", "; InvalidSpec; never"),
        ] {
            assert_eq!(judge(spec, history, now), expected, "{spec} {history:?} at {now}");
        }
    }
}
