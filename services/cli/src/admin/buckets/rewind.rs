//! `ozone bucket rewind`: asks OM to rewind one page of keys after another, and adds up what became of them.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ozone_client::Om;
use ozone_core::clock::{millis, now_ms, parse_duration, time_of};
use ozone_proto::{RewindPage, RewindRequest, Rewound, RewoundKey};
use serde_json::{Value, json};

use crate::output::{Output, details, format_cell, print};

/// How many of the keys that were not rewound the JSON names. The form for people names all, as it meets them.
const MAX_NAMED_KEYS: usize = 1000;

#[derive(clap::Args)]
pub struct Args {
    bucket: String,
    /// The time, such as 2026-03-01T14:30:00Z, or how long ago it was, such as 90m.
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_time(text, now_ms()))]
    to: u64,
    /// Rewind only the keys that start with this.
    #[arg(long, value_name = "P", default_value = "", hide_default_value = true)]
    prefix: String,
    /// List what would change, and write nothing.
    #[arg(long)]
    dry_run: bool,
}

/// Returns the time in milliseconds since 1970. A date needs its offset, because a guess would be wrong by hours.
fn parse_time(text: &str, now_ms: u64) -> Result<u64, &'static str> {
    let time = match chrono::DateTime::parse_from_rfc3339(text) {
        Ok(date) => u64::try_from(date.timestamp_millis()).ok(),
        Err(_) => {
            let form = "it takes a time with its offset, such as 2026-03-01T14:30:00Z, or how long ago, such as 90m";
            now_ms.checked_sub(millis(parse_duration(text.strip_suffix(" ago").unwrap_or(text)).ok_or(form)?))
        }
    };
    time.ok_or("it lies before 1970")
}

fn is_failure(key: &RewoundKey) -> bool {
    !matches!(key.outcome(), Rewound::Restored | Rewound::Deleted)
}

fn outcome_name(key: &RewoundKey) -> String {
    key.outcome().name().to_lowercase()
}

#[derive(Default)]
struct Totals {
    restored: u64,
    restored_bytes: u64,
    deleted: u64,
    unchanged: u64,
    gone: u64,
    raced: u64,
    not_rewound: Vec<Value>,
}

impl Totals {
    fn add(&mut self, page: &RewindPage) -> anyhow::Result<()> {
        self.unchanged += page.unchanged;
        for key in &page.keys {
            match key.outcome() {
                Rewound::Restored => {
                    self.restored += 1;
                    self.restored_bytes = self.restored_bytes.saturating_add(key.size);
                }
                Rewound::Deleted => self.deleted += 1,
                Rewound::Gone => self.gone += 1,
                Rewound::Raced => self.raced += 1,
                Rewound::Unspecified => anyhow::bail!("OM gives an outcome that this build does not know"),
            }
            if is_failure(key) && self.not_rewound.len() < MAX_NAMED_KEYS {
                self.not_rewound.push(json!({"key": key.key, "outcome": outcome_name(key)}));
            }
        }
        Ok(())
    }

    fn keys(&self) -> u64 {
        self.restored + self.deleted + self.unchanged + self.gone + self.raced
    }
}

/// There is no percentage, because a bucket does not count its deleted keys, nor those under a prefix.
fn spinner() -> anyhow::Result<ProgressBar> {
    if !io::stderr().is_terminal() {
        return Ok(ProgressBar::hidden());
    }
    let style = ProgressStyle::with_template("{spinner} {human_pos} keys, {msg}")?;
    let spinner = ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(250));
    Ok(spinner)
}

impl Args {
    pub async fn run(self, om: &Om, output: Output) -> anyhow::Result<()> {
        let to = humantime::format_rfc3339_millis(time_of(self.to)).to_string();
        if !self.dry_run {
            // A run that is interrupted must be repeated with this time, and not with the same duration.
            eprintln!("Rewinding to {to}.");
        }
        let mut totals = Totals::default();
        match self.rewind_pages(om, output, &mut totals).await {
            Err(error) if totals.keys() > 0 && !self.dry_run => {
                let keys = totals.keys();
                Err(error).context(format!("the rewind stopped after {keys} keys; run it again with --to {to}"))
            }
            outcome => outcome.and_then(|()| self.report(&to, &totals, output)),
        }
    }

    async fn rewind_pages(&self, om: &Om, output: Output, totals: &mut Totals) -> anyhow::Result<()> {
        let spinner = spinner()?;
        let mut request = RewindRequest {
            bucket: self.bucket.clone(),
            to_ms: self.to,
            prefix: self.prefix.clone(),
            dry_run: self.dry_run,
            ..RewindRequest::default()
        };
        loop {
            let page = om.rewind(request.clone()).await?;
            totals.add(&page)?;
            spinner.set_position(totals.keys());
            spinner.set_message(format!("{} changed", totals.restored + totals.deleted));
            let line = |key: &RewoundKey| format!("{:10}{}", outcome_name(key), format_cell("key", &json!(key.key)));
            let lines: Vec<_> = page.keys.iter().filter(|key| self.dry_run || is_failure(key)).map(line).collect();
            if !output.json && !lines.is_empty() {
                spinner.suspend(|| print(&lines.join("\n")))?;
            }
            if page.next.is_empty() {
                return Ok(());
            }
            request.after = page.next;
        }
    }

    /// Prints the totals, and fails if any key is not as it was.
    fn report(&self, to: &str, totals: &Totals, output: Output) -> anyhow::Result<()> {
        let Totals { restored, restored_bytes, deleted, unchanged, gone, raced, not_rewound } = totals;
        let value = json!({
            "bucket": self.bucket,
            "to": to,
            "prefix": self.prefix,
            "dry_run": self.dry_run,
            "restored": restored,
            "restored_bytes": restored_bytes,
            "deleted": deleted,
            "unchanged": unchanged,
            "gone": gone,
            "raced": raced,
            "not_rewound": not_rewound,
        });
        let remark = match (totals.keys(), self.dry_run) {
            (0, _) => "No key was found, so nothing was changed.",
            (_, true) => "This was a dry run, and nothing was written.",
            (_, false) => "No version was removed, so another rewind can undo this one.",
        };
        let fields = ["to", "restored", "restored_bytes", "deleted", "unchanged", "gone", "raced"];
        output.show(&value, |value| format!("{}\n\n{remark}", details(value, &fields)))?;
        let causes = [
            (*gone, "gone: the version of that time has been removed for good".to_owned()),
            (*raced, format!("raced: it was written meanwhile; stop its writer, and run again with --to {to}")),
        ];
        let causes = causes.iter().filter(|(count, _)| *count > 0).map(|(count, cause)| format!("\n  {count} {cause}"));
        let causes: String = causes.collect();
        ensure!(causes.is_empty(), "{} of {} keys cannot be made as they were:{causes}", gone + raced, totals.keys());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_a_date_with_its_offset_or_a_duration_ago() {
        const HOUR: u64 = 3_600_000;
        for (text, wanted) in [
            ("1970-01-01T02:00:00.25Z", Ok(2 * HOUR + 250)),
            ("1970-01-01 02:00:00+01:00", Ok(HOUR)),
            ("90m", Ok(17 * HOUR / 2)),
            ("1h 30M ago", Ok(17 * HOUR / 2)),
            ("11h", Err("before 1970")),
            ("1969-12-31T23:59:59Z", Err("before 1970")),
            ("1970-01-01T02:00:00", Err("with its offset")),
            ("2026-03-01", Err("with its offset")),
            ("", Err("with its offset")),
        ] {
            match (parse_time(text, 10 * HOUR), wanted) {
                (Err(message), Err(words)) => assert!(message.contains(words), "{text}: {message}"),
                (parsed, wanted) => assert_eq!(parsed, wanted, "{text}"),
            }
        }
    }

    #[test]
    fn a_key_that_was_written_meanwhile_is_named_and_fails_the_command() {
        let key = |outcome: Rewound| RewoundKey { key: "k".into(), outcome: outcome.into(), ..RewoundKey::default() };
        let mut keys = vec![key(Rewound::Raced); MAX_NAMED_KEYS + 1];
        keys.insert(0, key(Rewound::Deleted));
        let mut totals = Totals::default();
        totals.add(&RewindPage { keys, ..RewindPage::default() }).unwrap();
        assert_eq!(totals.not_rewound, vec![json!({"key": "k", "outcome": "raced"}); MAX_NAMED_KEYS]);
        let args = Args { bucket: "b".into(), to: 0, prefix: String::new(), dry_run: false };
        let message = args.report("TIME", &totals, Output { json: false }).unwrap_err().to_string();
        assert!(message.starts_with("1001 of 1002 keys") && message.ends_with("--to TIME"), "{message}");
    }
}
