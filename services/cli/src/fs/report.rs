//! Tells the user what happens: results on standard output, and failures and a progress bar on standard error.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::bail;
use indicatif::{ProgressBar, ProgressStyle};
use ozone_s3_client::Error;
use serde::Serialize;

use super::store::is_transient;
use crate::output::{Output, visible};

const TICK: Duration = Duration::from_millis(200);
const BAR: &str = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const SPINNER: &str = "{spinner} {bytes}, {bytes_per_sec}";

/// The reader of standard output has gone, as `head` does. That ends the command, and is no failure.
#[derive(Debug)]
pub struct OutputClosed;

impl Display for OutputClosed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for OutputClosed {}

/// What a copy has done.
#[derive(Clone, Copy, Default, Serialize)]
struct Totals {
    files: u64,
    bytes: u64,
    skipped: u64,
    failed: u64,
}

pub struct Report {
    output: Output,
    bar: ProgressBar,
    totals: Cell<Totals>,
}

pub fn write_out(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(OutputClosed.into()),
        written => Ok(written?),
    }
}

/// Describes a failure in one line that is safe for a terminal. Unlike another store's, a gateway's messages quote no
/// secrets.
fn explain(error: &anyhow::Error) -> String {
    let cause = |cause: &(dyn std::error::Error + 'static)| match cause.downcast_ref() {
        Some(Error::Refused { code, message, .. }) if !message.is_empty() => format!("{message} ({code})"),
        _ => cause.to_string(),
    };
    visible(&error.chain().map(cause).collect::<Vec<_>>().join(": "))
}

/// JSON need not escape the control characters from U+007F on, but a terminal acts on some of them.
fn json_line(value: &impl Serialize) -> anyhow::Result<String> {
    let escape = |sign: char| if sign.is_control() { format!("\\u{:04x}", u32::from(sign)) } else { sign.into() };
    Ok(serde_json::to_string(value)?.chars().map(escape).collect())
}

impl Report {
    pub fn new(output: Output, wants_bar: bool) -> anyhow::Result<Self> {
        let bar =
            if wants_bar && io::stderr().is_terminal() { ProgressBar::no_length() } else { ProgressBar::hidden() };
        bar.set_style(ProgressStyle::with_template(SPINNER)?);
        if !bar.is_hidden() {
            bar.enable_steady_tick(TICK);
        }
        Ok(Self { output, bar, totals: Cell::default() })
    }

    /// Prints one result as a line of JSON or of text.
    pub fn line(&self, value: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
        let line = if self.output.json { json_line(value)? } else { visible(&text()) };
        write_out((line + "\n").as_bytes())
    }

    /// Prints a result only for scripts. As with `cp`, people get no word of a success.
    pub fn json(&self, value: &impl Serialize) -> anyhow::Result<()> {
        if self.output.json { self.line(value, String::new) } else { Ok(()) }
    }

    pub fn note(&self, text: &str) {
        self.bar.suspend(|| drop(writeln!(io::stderr(), "{}", visible(text))));
    }

    /// Reports a path's failure, so that the command goes on with the others. It ends the command only if the store
    /// has not answered in spite of the repeats, or if nobody reads the output.
    pub fn judge(&self, path: impl Display, result: anyhow::Result<()>) -> anyhow::Result<()> {
        match result {
            Err(error) if error.is::<OutputClosed>() => Err(error),
            Err(error) if is_transient(&error) => Err(error),
            Err(error) => {
                self.note(&format!("error: {path}: {}", explain(&error)));
                self.count(|totals| totals.failed += 1);
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }

    /// Does the work for each path in turn, and judges it.
    pub async fn for_each<P: Display>(
        &self,
        paths: &[P],
        mut work: impl AsyncFnMut(&P) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        for path in paths {
            self.judge(path, work(path).await)?;
        }
        Ok(())
    }

    fn count(&self, change: impl FnOnce(&mut Totals)) {
        let mut totals = self.totals.get();
        change(&mut totals);
        self.totals.set(totals);
    }

    pub fn failures(&self) -> u64 {
        self.totals.get().failed
    }

    pub fn copied(&self, bytes: u64) {
        self.count(|totals| {
            totals.files += 1;
            totals.bytes += bytes;
        });
    }

    /// Counts a file that is not copied because its target exists. `unmoved` of its bytes are not yet in the bar.
    pub fn skipped(&self, unmoved: u64) {
        self.count(|totals| totals.skipped += 1);
        self.advance(unmoved);
    }

    pub fn shows_progress(&self) -> bool {
        !self.bar.is_hidden()
    }

    /// Adds to the bytes that the bar waits for.
    pub fn expect(&self, bytes: u64) -> anyhow::Result<()> {
        self.bar.set_length(self.bar.length().unwrap_or(0).saturating_add(bytes));
        self.bar.set_style(ProgressStyle::with_template(BAR)?);
        Ok(())
    }

    pub fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    /// Takes back the progress of an attempt that has failed.
    pub fn retreat(&self, bytes: u64) {
        self.bar.dec(bytes);
    }

    pub fn print_totals(&self) -> anyhow::Result<()> {
        self.bar.finish_and_clear();
        self.json(&self.totals.get())
    }

    /// Turns the command's outcome and the failures of its paths into the result of the process.
    pub fn finish(&self, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
        self.bar.finish_and_clear();
        match (outcome, self.totals.get().failed) {
            (Err(error), _) if !error.is::<OutputClosed>() => bail!(explain(&error)),
            (_, 0) => Ok(()),
            (_, 1) => bail!("1 path has failed"),
            (_, failed) => bail!("{failed} paths have failed"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_stay_text_in_json_and_in_errors() {
        let name = "a\u{1b}[2J\u{9b}\n";
        assert_eq!(json_line(&name).unwrap(), r#""a\u001b[2J\u009b\n""#);
        let refusal = Error::Refused { status: 400, code: "InvalidPath".into(), message: name.into() };
        assert_eq!(explain(&anyhow::Error::from(refusal).context("b")), r"b: a\u{1b}[2J\u{9b}\n (InvalidPath)");
    }
}
