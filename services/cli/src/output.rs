//! Prints a command's result: tables for people, JSON for scripts.

use std::io::{self, Write};

use comfy_table::{Table, presets};
use serde_json::Value;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// A reader that has had enough, such as `head`, is no failure.
pub fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

impl Output {
    /// `for_people` draws from the same value, so the two forms cannot disagree.
    pub fn show(self, value: &Value, for_people: impl FnOnce(&Value) -> String) -> anyhow::Result<()> {
        print(&if self.json { serde_json::to_string_pretty(value)? } else { for_people(value) })
    }
}

pub fn cell(field: &str, value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::Bool(value) => if *value { "yes" } else { "no" }.to_owned(),
        Value::Number(number) if field.contains("bytes") => {
            bytesize::ByteSize(number.as_u64().unwrap_or(0)).to_string()
        }
        Value::String(digest) if field.starts_with("checksum") => digest.chars().take(16).collect(),
        // A key may hold control characters, which must not reach the terminal.
        Value::String(text) => {
            text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
        }
        Value::Array(items) => items.iter().map(|item| cell(field, item)).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

fn draw(rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// One row for each object of a list, with these fields as columns.
pub fn table(list: &Value, fields: &[&str]) -> String {
    let header = fields.iter().map(|field| field.replace('_', " ").to_uppercase()).collect();
    let rows =
        list.as_array().into_iter().flatten().map(|row| fields.iter().map(|field| cell(field, &row[field])).collect());
    draw(std::iter::once(header).chain(rows))
}

/// One line for each of these fields of an object.
pub fn details(object: &Value, fields: &[&str]) -> String {
    draw(fields.iter().map(|field| vec![format!("{}:", field.replace('_', " ")), cell(field, &object[field])]))
}

pub fn timestamp(ms: u64) -> String {
    humantime::format_rfc3339_seconds(ozone_core::clock::time_of(ms)).to_string()
}

/// Null for a checksum that does not exist yet.
pub fn digest(bytes: &[u8]) -> Value {
    if bytes.is_empty() { Value::Null } else { hex::encode(bytes).into() }
}
