//! Format 3 of a backup: any bytes, encrypted as a stream.
//!
//! The header is the format line, a count of PBKDF2-HMAC-SHA256 rounds in four bytes, a salt, a value that shows
//! whether a key is the right one, and a CRC32C of all that. Segments of AES-256-GCM follow, each after its length in
//! four bytes, whose top bit marks the last one. A segment's nonce is its position and those four bytes, so segments
//! cannot be moved, dropped or added. Each backup has its own salt, and therefore its own cipher key.

use std::io::{self, Cursor, Read, Write};
use std::num::NonZeroU32;
use std::path::Path;

use anyhow::{Context, ensure};
use ozone_core::checksum::crc32c;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::{hmac, pbkdf2};

pub const FORMAT: &[u8; 27] = b"ozone-rs metadata backup 3\n";
/// The count that OWASP recommends for passphrases. Unoptimized code takes many seconds for it, so a debug build and
/// the unit tests write fewer. Every build reads any count.
const ROUNDS: u32 = if cfg!(any(test, debug_assertions)) { 10 } else { 600_000 };
/// The most rounds that a header may ask for, so that a forged one cannot keep the reader busy.
const MAX_ROUNDS: u32 = 10_000_000;
const SALT_BYTES: usize = 32;
const CHECK_BYTES: usize = 32;
const HEADER_BYTES: usize = FORMAT.len() + 4 + SALT_BYTES + CHECK_BYTES + 4;
const SEGMENT_BYTES: usize = 64 << 10;
const TAG_BYTES: usize = 16;
const LAST: u32 = 1 << 31;
const KEY_BYTES: std::ops::RangeInclusive<usize> = 16..=4096;

/// The user's passphrase or key.
pub struct Key(Vec<u8>);

impl Key {
    /// Reads a key file. White space around the key is ignored, so that an editor's last newline changes nothing.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(2 * 4096).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read the key in {}", path.display()))?;
        let key = bytes.trim_ascii();
        ensure!(KEY_BYTES.contains(&key.len()), "the key in {} must have 16 to 4,096 characters", path.display());
        Ok(Self(key.to_vec()))
    }

    /// Derives the cipher's key, and the header's check value.
    fn derive(&self, rounds: u32, salt: &[u8]) -> io::Result<(LessSafeKey, hmac::Tag)> {
        let rounds = NonZeroU32::new(rounds).filter(|rounds| rounds.get() <= MAX_ROUNDS).ok_or_else(changed)?;
        let mut master = [0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, rounds, salt, &self.0, &mut master);
        let master = hmac::Key::new(hmac::HMAC_SHA256, &master);
        let cipher = UnboundKey::new(&AES_256_GCM, hmac::sign(&master, b"cipher").as_ref()).map_err(|_| unusable())?;
        Ok((LessSafeKey::new(cipher), hmac::sign(&master, b"check")))
    }
}

fn changed() -> io::Error {
    io::Error::other("it is damaged, or has been changed")
}

fn unusable() -> io::Error {
    io::Error::other("the cipher cannot be used")
}

fn read_whole(source: &mut impl Read, buffer: &mut [u8]) -> io::Result<()> {
    source.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("it is cut short"),
        _ => error,
    })
}

fn nonce(position: u64, prefix: [u8; 4]) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&position.to_be_bytes());
    nonce[8..].copy_from_slice(&prefix);
    Nonce::assume_unique_for_key(nonce)
}

/// Encrypts what is written to it. The result is complete only after [`Self::finish`].
pub struct Encryptor<W> {
    sink: W,
    cipher: LessSafeKey,
    position: u64,
    segment: Vec<u8>,
}

impl<W: Write> Encryptor<W> {
    pub fn new(mut sink: W, key: &Key) -> io::Result<Self> {
        let salt: [u8; SALT_BYTES] = rand::random();
        let (cipher, check) = key.derive(ROUNDS, &salt)?;
        let header = [FORMAT, &ROUNDS.to_be_bytes()[..], &salt, check.as_ref()].concat();
        sink.write_all(&header)?;
        sink.write_all(&crc32c(&header).to_be_bytes())?;
        Ok(Self { sink, cipher, position: 0, segment: Vec::with_capacity(SEGMENT_BYTES + TAG_BYTES) })
    }

    fn write_segment(&mut self, mark: u32) -> io::Result<()> {
        let prefix = (self.segment.len() as u32 | mark).to_be_bytes();
        let nonce = nonce(self.position, prefix);
        self.position += 1;
        self.cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut self.segment).map_err(|_| unusable())?;
        let written = self.sink.write_all(&prefix).and_then(|()| self.sink.write_all(&self.segment));
        self.segment.clear();
        written
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.write_segment(LAST).map(|()| self.sink)
    }
}

impl<W: Write> Write for Encryptor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.segment.len() == SEGMENT_BYTES {
            self.write_segment(0)?;
        }
        let count = bytes.len().min(SEGMENT_BYTES - self.segment.len());
        self.segment.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

/// Decrypts a stream. It returns only authenticated bytes, and reports the end only if the stream is complete.
pub struct Decryptor<R> {
    source: R,
    cipher: LessSafeKey,
    position: u64,
    segment: Cursor<Vec<u8>>,
    has_ended: bool,
}

impl<R: Read> Decryptor<R> {
    pub fn new(mut source: R, key: &Key) -> io::Result<Self> {
        let mut header = [0; HEADER_BYTES];
        read_whole(&mut source, &mut header[..FORMAT.len()])?;
        if !header.starts_with(FORMAT) {
            return Err(io::Error::other("it is not an encrypted metadata backup"));
        }
        read_whole(&mut source, &mut header[FORMAT.len()..])?;
        let (checked, crc) = header.split_at(HEADER_BYTES - 4);
        let (rounds, rest) = checked[FORMAT.len()..].split_first_chunk().ok_or_else(changed)?;
        let (salt, stored_check) = rest.split_at(SALT_BYTES);
        // The checksum tells a damaged header from a wrong key.
        if crc != crc32c(checked).to_be_bytes() {
            return Err(changed());
        }
        let (cipher, check) = key.derive(u32::from_be_bytes(*rounds), salt)?;
        if check.as_ref() != stored_check {
            return Err(io::Error::other("it was encrypted with another key"));
        }
        Ok(Self { source, cipher, position: 0, segment: Cursor::default(), has_ended: false })
    }

    fn read_segment(&mut self) -> io::Result<()> {
        let mut prefix = [0; 4];
        read_whole(&mut self.source, &mut prefix)?;
        let length = (u32::from_be_bytes(prefix) & !LAST) as usize;
        let is_last = u32::from_be_bytes(prefix) & LAST != 0;
        if length > SEGMENT_BYTES {
            return Err(changed());
        }
        let mut segment = vec![0; length + TAG_BYTES];
        read_whole(&mut self.source, &mut segment)?;
        self.cipher.open_in_place(nonce(self.position, prefix), Aad::empty(), &mut segment).map_err(|_| changed())?;
        if is_last && self.source.read(&mut [0])? > 0 {
            return Err(changed());
        }
        segment.truncate(length);
        self.segment = Cursor::new(segment);
        self.position += 1;
        self.has_ended = is_last;
        Ok(())
    }
}

impl<R: Read> Read for Decryptor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.has_ended && self.segment.position() == self.segment.get_ref().len() as u64 {
            self.read_segment()?;
        }
        self.segment.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> Key {
        Key(b"sixteen or more characters".to_vec())
    }

    fn encrypt(plain: &[u8]) -> Vec<u8> {
        let mut encryptor = Encryptor::new(Vec::new(), &key()).unwrap();
        encryptor.write_all(plain).unwrap();
        encryptor.finish().unwrap()
    }

    fn decrypt(bytes: &[u8], key: &Key) -> Result<Vec<u8>, String> {
        let mut plain = Vec::new();
        let read = Decryptor::new(bytes, key).and_then(|mut decryptor| decryptor.read_to_end(&mut plain));
        read.map(|_| plain).map_err(|error| error.to_string())
    }

    #[test]
    fn any_length_comes_back_and_no_two_encryptions_are_alike() {
        for length in [0, 1, SEGMENT_BYTES - 1, SEGMENT_BYTES, SEGMENT_BYTES + 1, 3 * SEGMENT_BYTES] {
            let plain: Vec<_> = (0..length).map(|at| (at % 251) as u8).collect();
            assert_eq!(decrypt(&encrypt(&plain), &key()).unwrap(), plain);
            assert_ne!(encrypt(&plain)[HEADER_BYTES..], encrypt(&plain)[HEADER_BYTES..]);
        }
    }

    #[test]
    fn every_cut_and_every_changed_bit_is_refused_and_none_is_blamed_on_the_key() {
        let whole = encrypt(b"some metadata");
        for at in 0..whole.len() {
            assert_eq!(decrypt(&whole[..at], &key()).unwrap_err(), "it is cut short");
            for bit in 0..8 {
                let mut changed = whole.clone();
                changed[at] ^= 1 << bit;
                assert!(!decrypt(&changed, &key()).unwrap_err().contains("key"));
            }
        }
        assert_eq!(decrypt(&whole, &Key(b"other".to_vec())).unwrap_err(), "it was encrypted with another key");
    }

    #[test]
    fn segments_cannot_be_swapped_dropped_or_followed_by_more() {
        let whole = encrypt(&vec![7; 2 * SEGMENT_BYTES + 1]);
        let (header, body) = whole.split_at(HEADER_BYTES);
        let segments: Vec<_> = body.chunks(4 + SEGMENT_BYTES + TAG_BYTES).collect();
        for (order, fault) in
            [(&[1, 0, 2][..], "changed"), (&[0, 2], "changed"), (&[0, 1], "cut short"), (&[0, 1, 2, 2], "changed")]
        {
            let parts: Vec<_> = [header].into_iter().chain(order.iter().map(|at| segments[*at])).collect();
            assert!(decrypt(&parts.concat(), &key()).unwrap_err().contains(fault), "{order:?}");
        }
    }

    /// These bytes were made with Python's `hashlib` and `cryptography`, and not by this code.
    #[test]
    fn a_backup_of_this_format_stays_readable() {
        let stored = hex::decode(concat!(
            "6f7a6f6e652d7273206d65746164617461206261636b757020330a000003e8000102030405060708090a0b0c0d0e0f101112",
            "131415161718191a1b1c1d1e1f0e5b80a48137a7d6c6600d4d2d5595478581648b1b12489f5e6d792983741a93d2d245a780",
            "0000043862bc4032ba7ff7c112bd2a3c7b7b42e45fe80e",
        ));
        assert_eq!(decrypt(&stored.unwrap(), &key()).unwrap(), b"kept");
    }
}
