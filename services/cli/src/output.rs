//! Prints a command's result: tables for people, JSON for scripts.

use std::io::{self, Write};

use comfy_table::{Table, presets};
use serde_json::Value;

/// The output format that the user chose with `--json`.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// Prints a line. A broken pipe is not an error, because a reader such as `head` may stop early.
pub fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

impl Output {
    /// Prints `value` as JSON, or as the text that `render_text` renders from it. Both forms come from the same value,
    /// so they cannot disagree.
    pub fn show(self, value: &Value, render_text: impl FnOnce(&Value) -> String) -> anyhow::Result<()> {
        print(&if self.json { serde_json::to_string_pretty(value)? } else { render_text(value) })
    }
}

/// Escapes the control characters that a key may hold, which must not reach the terminal.
pub fn visible(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Renders one value for a table. The field's name decides whether it is shown as a size or a shortened checksum.
pub fn format_cell(field: &str, value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::Bool(value) => if *value { "yes" } else { "no" }.to_owned(),
        Value::Number(number) if field.contains("bytes") => {
            bytesize::ByteSize(number.as_u64().unwrap_or(0)).to_string()
        }
        Value::String(digest) if field.starts_with("checksum") => digest.chars().take(16).collect(),
        Value::String(text) => visible(text),
        Value::Array(items) => items.iter().map(|item| format_cell(field, item)).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

fn render(rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// Renders a JSON array as a table, with a row for each element and `fields` as the columns.
pub fn table(list: &Value, fields: &[&str]) -> String {
    let header = fields.iter().map(|field| field.replace('_', " ").to_uppercase()).collect();
    let rows = list
        .as_array()
        .into_iter()
        .flatten()
        .map(|row| fields.iter().map(|field| format_cell(field, &row[field])).collect());
    render(std::iter::once(header).chain(rows))
}

/// Renders a JSON object as one `name: value` line for each of `fields`.
pub fn details(object: &Value, fields: &[&str]) -> String {
    render(fields.iter().map(|field| vec![format!("{}:", field.replace('_', " ")), format_cell(field, &object[field])]))
}

pub fn timestamp(ms: u64) -> String {
    humantime::format_rfc3339_seconds(ozone_core::clock::time_of(ms)).to_string()
}

/// The text, or null if it is empty.
pub fn text_or_null(text: &str) -> Value {
    if text.is_empty() { Value::Null } else { text.into() }
}

/// A checksum in hex, or null if it has not been computed yet.
pub fn digest(bytes: &[u8]) -> Value {
    if bytes.is_empty() { Value::Null } else { hex::encode(bytes).into() }
}
