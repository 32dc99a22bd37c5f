//! Checks downloaded bytes against the checksum that the store has of them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use md5::{Digest, Md5};
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};

use crate::listing::bare_etag;

#[derive(Clone, Copy)]
enum Algorithm {
    Crc(CrcAlgorithm),
    Sha(&'static ring::digest::Algorithm),
    Md5,
}

const HEADERS: [(&str, Algorithm); 5] = [
    ("x-amz-checksum-crc64nvme", Algorithm::Crc(CrcAlgorithm::Crc64Nvme)),
    ("x-amz-checksum-crc32", Algorithm::Crc(CrcAlgorithm::Crc32IsoHdlc)),
    ("x-amz-checksum-crc32c", Algorithm::Crc(CrcAlgorithm::Crc32Iscsi)),
    ("x-amz-checksum-sha256", Algorithm::Sha(&SHA256)),
    ("x-amz-checksum-sha1", Algorithm::Sha(&SHA1_FOR_LEGACY_USE_ONLY)),
];

/// The checksum of an object or of one of its parts.
pub struct Checksum {
    algorithm: Algorithm,
    digest: Vec<u8>,
}

/// Computes a checksum of the bytes that it is given.
pub struct Hasher(State);

enum State {
    Crc { algorithm: CrcAlgorithm, digest: Box<crc_fast::Digest>, length: u64 },
    Sha(Box<Context>),
    Md5(Md5),
}

fn number(digest: &[u8]) -> u64 {
    digest.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

impl Checksum {
    /// Reads the checksum in an answer's headers. A checksum of the parts' checksums ends in `-N`, and is left out.
    pub fn in_headers(headers: &HeaderMap) -> Option<Self> {
        HEADERS.into_iter().find_map(|(name, algorithm)| {
            Some(Self { algorithm, digest: BASE64_STANDARD.decode(headers.get(name)?).ok()? })
        })
    }

    /// Reads an ETag as the MD5 of its object. The ETag of an object with parts is none.
    pub fn in_etag(etag: &str) -> Option<Self> {
        let digest = hex::decode(bare_etag(etag)).ok().filter(|digest| digest.len() == 16)?;
        Some(Self { algorithm: Algorithm::Md5, digest })
    }

    /// Whether ranges of the bytes can be hashed apart from each other.
    pub fn is_divisible(&self) -> bool {
        matches!(self.algorithm, Algorithm::Crc(_))
    }

    pub fn hasher(&self) -> Hasher {
        Hasher(match self.algorithm {
            Algorithm::Crc(algorithm) => {
                State::Crc { algorithm, digest: Box::new(crc_fast::Digest::new(algorithm)), length: 0 }
            }
            Algorithm::Sha(algorithm) => State::Sha(Box::new(Context::new(algorithm))),
            Algorithm::Md5 => State::Md5(Md5::new()),
        })
    }

    pub fn matches(&self, hasher: Hasher) -> bool {
        match hasher.0 {
            State::Crc { digest, .. } => digest.finalize() == number(&self.digest),
            State::Sha(context) => context.finish().as_ref() == self.digest,
            State::Md5(md5) => md5.finalize()[..] == self.digest[..],
        }
    }

    /// Whether this is the checksum of the ranges that these hashers have seen, one after the other. It must be
    /// divisible.
    pub fn matches_ranges(&self, hashers: impl IntoIterator<Item = Hasher>) -> bool {
        // The fold starts at zero, which for each of these algorithms is the CRC of no bytes.
        let whole = hashers.into_iter().try_fold(0, |so_far, hasher| match hasher.0 {
            State::Crc { algorithm, digest, length } => {
                Some(crc_fast::checksum_combine(algorithm, so_far, digest.finalize(), length))
            }
            State::Sha(_) | State::Md5(_) => None,
        });
        whole == Some(number(&self.digest))
    }
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.0 {
            State::Crc { digest, length, .. } => {
                crc_fast::Digest::update(digest, bytes);
                *length += bytes.len() as u64;
            }
            State::Sha(context) => context.update(bytes),
            State::Md5(md5) => Digest::update(md5, bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_header(algorithm: &str, value: &str) -> Option<Checksum> {
        let name: http::HeaderName = format!("x-amz-checksum-{algorithm}").parse().unwrap();
        Checksum::in_headers(&HeaderMap::from_iter([(name, value.parse().unwrap())]))
    }

    #[test]
    fn each_checksum_matches_its_own_bytes_and_no_others() {
        for checksum in [
            in_header("crc32", "y/Q5Jg=="),
            in_header("crc32c", "4waSgw=="),
            in_header("crc64nvme", "rosUhgp5mIg="),
            in_header("sha1", "98O8HYCOBHMq32eZZczDTKeuNEE="),
            in_header("sha256", "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU="),
            Checksum::in_etag("\"25f9e794323b453885f5181f1b624d0b\""),
        ] {
            let checksum = checksum.unwrap();
            let hash = |text: &str| {
                let mut hasher = checksum.hasher();
                hasher.update(text.as_bytes());
                hasher
            };
            assert!(checksum.matches(hash("123456789")) && !checksum.matches(hash("123456780")));
            assert_eq!(checksum.matches_ranges(["12", "3456", "789"].map(hash)), checksum.is_divisible());
            assert!(!checksum.matches_ranges(["3456", "12", "789"].map(hash)));
        }
    }

    #[test]
    fn a_digest_of_the_parts_digests_is_no_checksum_of_the_bytes() {
        assert!(in_header("crc32", "y/Q5Jg==-2").is_none());
        assert!(Checksum::in_etag("25f9e794323b453885f5181f1b624d0b-2").is_none());
    }
}
