//! Reads and writes the dates in headers and documents.

use chrono::{DateTime, NaiveDateTime, Utc};
use ozone_core::clock::time_of;

/// The three formats of RFC 9110, section 5.6.7, without the day of the week and the zone.
const FORMATS: [&str; 3] = ["%d %b %Y %H:%M:%S", "%d-%b-%y %H:%M:%S", "%b %e %H:%M:%S %Y"];
/// HTTP allows only the first of these zones, but some S3 clients write the others.
const ZONES: [&str; 3] = [" GMT", " UTC", " +0000"];

/// Parses an HTTP date into seconds since 1970. The day of the week is not checked, because it adds nothing to the
/// date.
pub fn parse_http_date(text: &str) -> Option<i64> {
    let (_weekday, date) = text.trim().split_once(' ')?;
    let date = ZONES.iter().find_map(|zone| date.strip_suffix(zone)).unwrap_or(date);
    let time = FORMATS.iter().find_map(|format| NaiveDateTime::parse_from_str(date, format).ok())?;
    Some(time.and_utc().timestamp())
}

/// Parses a time such as `2030-01-31T00:00:00Z` into milliseconds since 1970. It may have a fraction, and any zone.
pub fn parse_iso_time(text: &str) -> Option<u64> {
    DateTime::parse_from_rfc3339(text.trim()).ok()?.timestamp_millis().try_into().ok()
}

/// Writes a time that a client has given, with its milliseconds. A client that extends a retention sends the date back,
/// and a rounded one would shorten it.
pub fn iso_time(ms: u64) -> String {
    humantime::format_rfc3339_millis(time_of(ms)).to_string()
}

/// Writes a stored time as an HTTP date.
pub fn http_date(ms: u64) -> String {
    DateTime::<Utc>::from(time_of(ms)).format("%a, %d %b %Y %H:%M:%S GMT").to_string()
}

/// The whole seconds of a stored time, which is all of it that a client ever sees.
pub fn whole_seconds(ms: u64) -> i64 {
    (ms / 1000) as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_in_a_document_reads_back_in_utc() {
        for (text, expected) in [
            ("2030-01-31T00:00:00Z", Some("2030-01-31T00:00:00.000Z")),
            ("2030-01-31T02:00:00.123456+02:00", Some("2030-01-31T00:00:00.123Z")),
            ("9999-12-31T23:59:59Z", Some("9999-12-31T23:59:59.000Z")),
            ("1969-12-31T23:59:59Z", None),
            ("2030-01-31T00:00:00", None),
            ("2030-01-31", None),
        ] {
            assert_eq!(parse_iso_time(text).map(iso_time).as_deref(), expected, "{text}");
        }
        // This time is in the year 10000 in UTC, which the format cannot hold.
        assert!(iso_time(parse_iso_time("9999-12-31T23:59:59-23:00").unwrap()).starts_with("9999-"));
    }

    #[test]
    fn every_format_of_http_gives_the_same_time() {
        for (text, expected) in [
            ("Sun, 06 Nov 1994 08:49:37 GMT", Some(784_111_777)),
            ("Sunday, 06-Nov-94 08:49:37 GMT", Some(784_111_777)),
            ("Sun Nov  6 08:49:37 1994", Some(784_111_777)),
            ("Sun, 06 Nov 1994 08:49:37 +0000", Some(784_111_777)),
            ("Mon, 6 Nov 1994 08:49:37 GMT", Some(784_111_777)),
            ("Saturday, 01-Jan-00 00:00:00 GMT", Some(946_684_800)),
            ("Wed, 31 Dec 1969 23:59:59 GMT", Some(-1)),
            ("Sun, 06 Nov 1994 08:49:37 +0100", None),
            ("Sun, 31 Nov 1994 08:49:37 GMT", None),
            ("Sun, 06 Nov 1994 08:49:37 GMT,Sun, 06 Nov 1994 08:49:37 GMT", None),
            ("yesterday", None),
        ] {
            assert_eq!(parse_http_date(text), expected, "{text}");
        }
    }
}
