//! Formats findings as the lines of a report.

use crate::finding::Finding;

/// The characters that make a spreadsheet treat a cell as a formula. Some spreadsheets accept the full-width forms too.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
/// The characters at which a spreadsheet that does not split at commas starts a new cell, even inside quotes.
const OTHER_SEPARATORS: [char; 4] = [';', '\t', '\r', '\n'];

/// The file format of a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    JsonLines,
    Csv,
    /// The columns that earlier releases wrote. A report that one of them has begun is continued in this format.
    CsvWithoutVersions,
}

impl Format {
    /// The header line, including its newline. It is empty if the format has no header.
    pub fn header(self) -> String {
        match self {
            Self::JsonLines => String::new(),
            Self::Csv => "bucket,key,verdict,cause,size,container,local_id,detail,version_id,noncurrent\n".to_owned(),
            Self::CsvWithoutVersions => "bucket,key,verdict,cause,size,container,local_id,detail\n".to_owned(),
        }
    }

    /// The line for one finding, including its newline.
    pub fn row(self, finding: &Finding) -> String {
        let Finding { bucket, key, verdict, cause, size, container, local_id, detail, version_id, noncurrent } =
            finding;
        match self {
            // Strings and numbers always serialize.
            Self::JsonLines => serde_json::to_string(finding).unwrap_or_default() + "\n",
            Self::Csv | Self::CsvWithoutVersions => {
                let [bucket, key, detail] = [bucket, key, detail].map(|text| escape_csv_cell(text));
                let verdict = verdict.name();
                let cause = cause.name();
                let version_id = escape_csv_cell(version_id.as_deref().unwrap_or(""));
                let version = if self == Self::Csv { format!(",{version_id},{noncurrent}") } else { String::new() };
                format!("{bucket},{key},{verdict},{cause},{size},{container},{local_id},{detail}{version}\n")
            }
        }
    }
}

/// Escapes text for a CSV cell. It puts `'` before anything that could become a formula. A `'` that is already in such
/// a place is doubled, so that the escaping can be undone.
fn escape_csv_cell(text: &str) -> String {
    let mut cell = String::with_capacity(text.len());
    for piece in text.split_inclusive(OTHER_SEPARATORS) {
        let start = piece.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        if start.starts_with(FORMULA_STARTS) || piece.starts_with('\'') {
            cell.push('\'');
        }
        cell.push_str(piece);
    }
    let is_plain = !cell.contains(|c: char| matches!(c, ',' | '"' | ';') || c.is_whitespace() || c.is_control());
    if is_plain { cell } else { format!("\"{}\"", cell.replace('"', "\"\"")) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::finding::{Cause, Verdict};

    #[test]
    fn no_cell_becomes_a_formula_or_leaves_its_column() {
        for (text, cell) in [
            ("photos/2024-01/é=1.jpg", "photos/2024-01/é=1.jpg"),
            ("<script>", "<script>"),
            ("=1+1", "'=1+1"),
            ("+1", "'+1"),
            ("-1", "'-1"),
            ("@SUM(A1)", "'@SUM(A1)"),
            ("＝1", "'＝1"),
            ("'=1", "''=1"),
            (" =1", "\"' =1\""),
            ("\t=1", "\"\t'=1\""),
            ("a;=1;b", "\"a;'=1;b\""),
            ("a\r\n=1", "\"a\r\n'=1\""),
            ("a,=1", "\"a,=1\""),
            ("\"=1", "\"'\"\"=1\""),
            ("say \"hi\"", "\"say \"\"hi\"\"\""),
        ] {
            assert_eq!(escape_csv_cell(text), cell, "{text:?}");
        }
    }

    #[test]
    fn a_row_of_an_earlier_release_is_read_as_a_key_without_versions() {
        let line = r#"{"bucket":"b","key":"k","verdict":"missing","cause":"container_lost","size":1,"container":2,"local_id":3,"detail":"d"}"#;
        let finding: Finding = serde_json::from_str(line).unwrap();
        assert_eq!(Format::Csv.row(&finding), "b,k,missing,container_lost,1,2,3,d,,false\n");
        assert_eq!(Format::CsvWithoutVersions.row(&finding), "b,k,missing,container_lost,1,2,3,d\n");
    }

    #[test]
    fn both_formats_have_the_same_fields_and_names() {
        use Cause::*;
        let causes = [
            ContainerDeleted,
            ContainerUnknown,
            ContainerLost,
            BlockRecordMissing,
            BlockDataMissing,
            ReplicaMissing,
            DatanodeUnreachable,
            SafeMode,
        ];
        for (cause, verdict) in
            causes.into_iter().zip([Verdict::Degraded, Verdict::Unknown, Verdict::Missing].repeat(3))
        {
            let [bucket, key, detail] = ["bucket", "key", "detail"].map(str::to_owned);
            let version_id = Some("id".to_owned());
            let finding = Finding {
                bucket,
                key,
                verdict,
                cause,
                size: 1,
                container: 2,
                local_id: 3,
                detail,
                version_id,
                noncurrent: true,
            };
            let line = Format::JsonLines.row(&finding);
            let header = Format::Csv.header();
            let row = Format::Csv.row(&finding);
            assert_eq!(serde_json::from_str::<Finding>(&line).unwrap(), finding);
            let pairs: Vec<_> = header.trim_end().split(',').zip(row.trim_end().split(',')).collect();
            let fields: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}:{value}")).collect();
            assert_eq!(line.replace('"', ""), format!("{{{}}}\n", fields.join(",")));
        }
    }
}
