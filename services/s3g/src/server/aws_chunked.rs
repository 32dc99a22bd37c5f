//! Follows the framing of an aws-chunked body on its way to s3s, which holds each chunk in memory until it ends.
//!
//! To bound that memory, a signed chunk must be small. An unsigned chunk is re-framed as one chunk for each piece that
//! arrives, because some SDKs send a whole object as one chunk.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::protocol::error::{Code, Error, Result};

const MAX_SIGNED_CHUNK_BYTES: u64 = 2 << 20;
const MAX_LINE_BYTES: usize = 256;
/// A piece below this size is copied, so that it does not keep a whole read buffer alive.
const SMALL_PIECE_BYTES: usize = 4 << 10;
const LINE_END: &[u8] = b"\r\n";

/// The part of the framing that the parser expects next.
enum State {
    Size,
    Data { left: u64 },
    AfterData,
    Trailer,
}

/// An incremental parser of aws-chunked framing.
pub struct FramingParser {
    signed: bool,
    state: State,
    line: Vec<u8>,
}

impl FramingParser {
    pub fn new(signed: bool) -> Self {
        Self { signed, state: State::Size, line: Vec::new() }
    }

    pub fn feed(&mut self, mut input: Bytes, out: &mut VecDeque<Bytes>) -> Result {
        while !input.is_empty() {
            match self.state {
                State::Trailer => out.push_back(std::mem::take(&mut input)),
                State::Data { left } => {
                    let data = input.split_to(left.min(input.len() as u64) as usize);
                    let left = left - data.len() as u64;
                    self.state = if left == 0 { State::AfterData } else { State::Data { left } };
                    match (self.signed, data.len()) {
                        (true, 0..SMALL_PIECE_BYTES) => out.push_back(Bytes::copy_from_slice(&data)),
                        (true, _) => out.push_back(data),
                        (false, size) => out.extend([format!("{size:x}\r\n").into(), data, LINE_END.into()]),
                    }
                }
                State::Size | State::AfterData => {
                    let end = input.iter().position(|byte| *byte == b'\n');
                    let part = input.split_to(end.map_or(input.len(), |end| end + 1));
                    if self.line.len() + part.len() > MAX_LINE_BYTES {
                        return Err(malformed());
                    }
                    self.line.extend_from_slice(&part);
                    if end.is_some() {
                        self.end_line(out)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Checks that the final chunk has arrived. s3s would accept a body that is cut off between two chunks as complete.
    pub fn finish(&self) -> Result {
        match self.state {
            State::Trailer => Ok(()),
            _ => Err(Code::IncompleteBody.because("the aws-chunked body ends before its last chunk")),
        }
    }

    fn end_line(&mut self, out: &mut VecDeque<Bytes>) -> Result {
        let line = std::mem::take(&mut self.line);
        let text = line.strip_suffix(LINE_END).and_then(|text| str::from_utf8(text).ok()).ok_or_else(malformed)?;
        self.state = match self.state {
            State::AfterData if text.is_empty() => State::Size,
            State::AfterData => return Err(malformed()),
            _ => match self.size(text).ok_or_else(malformed)? {
                0 => State::Trailer,
                size if self.signed && size > MAX_SIGNED_CHUNK_BYTES => {
                    return Err(Code::InvalidRequest.because("a signed chunk may take at most 2 MiB"));
                }
                left => State::Data { left },
            },
        };
        match (self.signed, &self.state) {
            (true, _) => out.push_back(line.into()),
            (false, State::Trailer) => out.push_back("0\r\n".into()),
            (false, _) => {}
        }
        Ok(())
    }

    fn size(&self, line: &str) -> Option<u64> {
        let digits = line.split(';').next().filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))?;
        // A signed chunk's size line reaches s3s unchanged, and s3s reads only eight digits of it. A longer size is
        // refused, so that s3s and this parser cannot disagree.
        let is_misread = self.signed && digits.len() > 8;
        u64::from_str_radix(digits, 16).ok().filter(|_| !is_misread)
    }
}

fn malformed() -> Error {
    Code::IncompleteBody.because("the body is not in the aws-chunked encoding")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pass(signed: bool, input: &str, step: usize) -> Result<String> {
        let mut chunks = FramingParser::new(signed);
        let mut out = VecDeque::new();
        for piece in input.as_bytes().chunks(step) {
            chunks.feed(Bytes::copy_from_slice(piece), &mut out)?;
        }
        chunks.finish()?;
        Ok(String::from_utf8(out.into_iter().flatten().collect()).unwrap())
    }

    #[test]
    fn signed_chunks_pass_unchanged_however_they_arrive() {
        let body =
            "3;chunk-signature=x\r\na\nc\r\n1;chunk-signature=y\r\nd\r\n0;chunk-signature=z\r\nname:value\r\n\r\n";
        for step in 1..=body.len() {
            assert_eq!(pass(true, body, step).unwrap(), body);
        }
    }

    #[test]
    fn an_unsigned_chunk_is_cut_where_it_arrived() {
        assert_eq!(pass(false, "6\r\nabcdef\r\n0\r\nt:v\r\n", 5).unwrap(), "2\r\nab\r\n4\r\ncdef\r\n0\r\nt:v\r\n");
    }

    #[test]
    fn broken_framing_is_refused() {
        let endless = "1".repeat(MAX_LINE_BYTES + 1);
        for body in ["", "1\r\na\r\n", "2\r\na", "1\r\nab\r\n0\r\n", "+1\r\na\r\n0\r\n", "\r\n", "0\n", &endless] {
            assert_eq!(pass(false, body, 4).unwrap_err().code, Code::IncompleteBody, "{body:?}");
        }
    }
}
