//! Builds the canonical request, which is the text whose hash a version 4 signature signs.

use std::borrow::Cow;

use http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::protocol::error::{Code, Result};
use crate::protocol::operations::{COPY_SOURCE, RENAME_SOURCE};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

/// The points on which signers differ. The gateway accepts each reading.
#[derive(Clone, Copy)]
pub struct Dialect {
    /// The path is signed as it was sent, and not in its standard encoding. curl does this.
    raw_path: bool,
    /// Every Unicode space in a header counts as a space. botocore does this, and the SDKs for Go and Java do not.
    unicode_spaces: bool,
}

impl Dialect {
    /// The standard reading comes first. The others give the same text for all but unusual requests.
    pub const ALL: [Self; 4] = [
        Self { raw_path: false, unicode_spaces: false },
        Self { raw_path: true, unicode_spaces: false },
        Self { raw_path: false, unicode_spaces: true },
        Self { raw_path: true, unicode_spaces: true },
    ];
}

/// The parts of a request that a signature covers.
pub struct CanonicalRequest<'a> {
    pub head: &'a Parts,
    /// The names of the signed headers, with `;` between them.
    pub signed_headers: &'a str,
    /// The parameter that holds the signature itself, if the URL is presigned.
    pub unsigned_parameter: Option<&'a str>,
    pub payload_hash: &'a [u8],
}

impl CanonicalRequest<'_> {
    pub fn text(&self, dialect: Dialect) -> Result<Vec<u8>> {
        let mut text = Vec::with_capacity(512);
        text.extend(self.head.method.as_str().as_bytes());
        text.push(b'\n');
        if dialect.raw_path {
            text.extend(self.head.uri.path().as_bytes());
        } else {
            let path: Cow<'_, [u8]> = percent_decode_str(self.head.uri.path()).into();
            percent_encode(&path, IN_PATH).for_each(|piece| text.extend(piece.as_bytes()));
        }
        text.push(b'\n');
        self.write_query(&mut text);
        text.push(b'\n');
        for name in self.signed_headers.split(';') {
            self.write_header(name, dialect, &mut text)?;
        }
        text.push(b'\n');
        text.extend(self.signed_headers.as_bytes());
        text.push(b'\n');
        text.extend(self.payload_hash);
        Ok(text)
    }

    fn write_query(&self, text: &mut Vec<u8>) {
        let parameters = form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes());
        let signed = parameters.filter(|(name, _)| Some(&**name) != self.unsigned_parameter);
        let mut pairs: Vec<_> = signed.map(|(name, value)| (encoded(name), encoded(value))).collect();
        pairs.sort_unstable();
        for (index, (name, value)) in pairs.iter().enumerate() {
            text.extend((index > 0).then_some(b'&'));
            text.extend(name.as_bytes());
            text.push(b'=');
            text.extend(value.as_bytes());
        }
    }

    fn write_header(&self, name: &str, dialect: Dialect, text: &mut Vec<u8>) -> Result {
        let mut values = self.head.headers.get_all(name).iter().peekable();
        if values.peek().is_none() {
            let message = format!("the header {name} is signed but did not arrive: a proxy may have removed it");
            return Err(Code::SignatureDoesNotMatch.because(message));
        }
        // A Unicode space in the source of a copy or a rename is part of its key, so it must not be possible to add one.
        let has_unicode_spaces = dialect.unicode_spaces && name != COPY_SOURCE && name != RENAME_SOURCE;
        text.extend(name.as_bytes());
        for (index, value) in values.enumerate() {
            text.push(if index == 0 { b':' } else { b',' });
            let value = value.as_bytes();
            match has_unicode_spaces.then(|| str::from_utf8(value)) {
                Some(Ok(value)) => write_words(value.split_whitespace().map(str::as_bytes), text),
                _ => write_words(value.split(u8::is_ascii_whitespace), text),
            }
        }
        text.push(b'\n');
        Ok(())
    }
}

fn encoded(text: Cow<'_, str>) -> Cow<'_, str> {
    match text {
        Cow::Borrowed(text) => percent_encode(text.as_bytes(), IN_QUERY).into(),
        Cow::Owned(text) => percent_encode(text.as_bytes(), IN_QUERY).to_string().into(),
    }
}

/// Writes the words with one space between them.
fn write_words<'a>(words: impl Iterator<Item = &'a [u8]>, text: &mut Vec<u8>) {
    for (index, word) in words.filter(|word| !word.is_empty()).enumerate() {
        text.extend((index > 0).then_some(b' '));
        text.extend(word);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::examples::head;

    /// The lines of the canonical request in each dialect.
    fn lines(request: &str, signed_headers: &str) -> [Vec<String>; 4] {
        let head = &head(request);
        let request = CanonicalRequest { head, signed_headers, unsigned_parameter: Some("own"), payload_hash: b"hash" };
        let text = |dialect| String::from_utf8(request.text(dialect).unwrap()).unwrap();
        Dialect::ALL.map(|dialect| text(dialect).lines().map(str::to_owned).collect())
    }

    #[test]
    fn a_path_is_encoded_once_and_never_normalized() {
        for (sent, standard) in [
            ("/b/a+b%20c", "/b/a%2Bb%20c"),
            ("/b/%25test%7e", "/b/%25test~"),
            ("/b//a/../.", "/b//a/../."),
            ("/b/a%2fb=(1)", "/b/a/b%3D%281%29"),
            ("/b/%ed%95%9c", "/b/%ED%95%9C"),
        ] {
            let [first, raw, ..] = lines(&format!("GET {sent}\nhost: h"), "host");
            assert_eq!([&first[1], &raw[1]], [standard, sent]);
        }
    }

    #[test]
    fn parameters_are_sorted_by_encoded_name_and_then_by_value() {
        let [first, ..] = lines("GET /?v=2&a-b=/&own=x&acl&v=1&a=x+y%2b&&Z=%7e\nhost: h", "host");
        assert_eq!(first[2], "Z=~&a=x%20y%2B&a-b=%2F&acl=&v=1&v=2");
    }

    #[test]
    fn repeated_headers_are_joined_and_their_spaces_are_collapsed() {
        let request = "GET /\na: 2  \t b\na: 1\nb: x\u{202f}y\nx-amz-copy-source: b/k\u{a0}";
        let [first, _, unicode, _] = lines(request, "a;b;x-amz-copy-source");
        assert_eq!(first[3..6], ["a:2 b,1", "b:x\u{202f}y", "x-amz-copy-source:b/k\u{a0}"]);
        assert_eq!(unicode[3..6], ["a:2 b,1", "b:x y", "x-amz-copy-source:b/k\u{a0}"]);
    }
}
