//! The S3 checksums: their names, their text form, and how the checksums of parts combine into that of an object.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm;
use ozone_proto::{ChecksumAlgorithm as Algorithm, Content, ObjectChecksum};
use s3s::dto;

use super::digests::Hasher;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

/// The algorithm that is used when the client names none, as in S3.
pub const DEFAULT: Algorithm = Algorithm::Crc64nvme;
pub const ALL: [Algorithm; 5] =
    [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64nvme, Algorithm::Sha1, Algorithm::Sha256];
pub const TYPE_HEADER: &str = "x-amz-checksum-type";

pub fn name(algorithm: Algorithm) -> &'static str {
    algorithm.as_str_name().strip_prefix("CHECKSUM_ALGORITHM_").unwrap_or_default()
}

pub fn header_name(algorithm: Algorithm) -> &'static str {
    match algorithm {
        Algorithm::None => "x-amz-checksum-none",
        Algorithm::Crc32 => "x-amz-checksum-crc32",
        Algorithm::Crc32c => "x-amz-checksum-crc32c",
        Algorithm::Crc64nvme => "x-amz-checksum-crc64nvme",
        Algorithm::Sha1 => "x-amz-checksum-sha1",
        Algorithm::Sha256 => "x-amz-checksum-sha256",
    }
}

pub fn type_name(checksum: &ObjectChecksum) -> &'static str {
    if checksum.composite { dto::ChecksumType::COMPOSITE } else { dto::ChecksumType::FULL_OBJECT }
}

pub fn xml_algorithm(checksum: Option<&ObjectChecksum>) -> Option<dto::ChecksumAlgorithm> {
    checksum.map(|checksum| dto::ChecksumAlgorithm::from_static(name(checksum.algorithm())))
}

pub fn xml_type(checksum: Option<&ObjectChecksum>) -> Option<dto::ChecksumType> {
    checksum.map(|checksum| dto::ChecksumType::from_static(type_name(checksum)))
}

pub fn digest_text(checksum: &ObjectChecksum) -> String {
    BASE64_STANDARD.encode(&checksum.digest)
}

/// Formats a checksum for a response. A composite checksum ends in the number of parts, which is taken from the ETag.
pub fn text(checksum: &ObjectChecksum, etag: &str) -> String {
    match etag.split_once('-') {
        Some((_, parts)) if checksum.composite => format!("{}-{parts}", digest_text(checksum)),
        _ => digest_text(checksum),
    }
}

/// Sets the response headers that carry a checksum, if there is one.
pub fn set_headers(reply: &mut Reply, checksum: Option<&ObjectChecksum>, etag: &str) -> Result {
    let Some(checksum) = checksum else { return Ok(()) };
    reply::set(reply, header_name(checksum.algorithm()), text(checksum, etag))?;
    reply::set(reply, TYPE_HEADER, type_name(checksum))
}

/// Puts a checksum into the field that an XML type has for its algorithm.
macro_rules! with_checksum {
    ($element:expr, $checksum:expr, $etag:expr) => {{
        use ozone_proto::ChecksumAlgorithm as Algorithm;
        let mut element = $element;
        if let Some(checksum) = $checksum {
            let text = Some($crate::payload::checksums::text(checksum, $etag));
            match checksum.algorithm() {
                Algorithm::None => {}
                Algorithm::Crc32 => element.checksum_crc32 = text,
                Algorithm::Crc32c => element.checksum_crc32c = text,
                Algorithm::Crc64nvme => element.checksum_crc64nvme = text,
                Algorithm::Sha1 => element.checksum_sha1 = text,
                Algorithm::Sha256 => element.checksum_sha256 = text,
            }
        }
        element
    }};
}
pub(crate) use with_checksum;

/// The algorithm that the header of this name asks for.
pub fn named_in(call: &Call, header: &str) -> Result<Option<Algorithm>> {
    let Some(wanted) = call.header(header)? else { return Ok(None) };
    let known = ALL.into_iter().find(|algorithm| name(*algorithm).eq_ignore_ascii_case(&wanted));
    known.map(Some).ok_or_else(|| Error::unsupported(format!("the checksum algorithm {wanted}")))
}

/// Returns the algorithm and the value of the request's `x-amz-checksum-*` header. More than one is refused.
pub fn given_in_header(call: &Call) -> Result<Option<(Algorithm, String)>> {
    let mut found = None;
    for algorithm in ALL {
        if let Some(text) = call.header(header_name(algorithm))?
            && found.replace((algorithm, text.into_owned())).is_some()
        {
            return Err(Code::InvalidRequest.because("a request may carry only one x-amz-checksum header"));
        }
    }
    Ok(found)
}

/// The checksum that a new multipart upload asks for, without a digest.
pub fn for_upload(call: &Call) -> Result<Option<ObjectChecksum>> {
    let wanted = call.header(TYPE_HEADER)?.map(|wanted| wanted.to_ascii_uppercase());
    let (algorithm, composite) = match (named_in(call, "x-amz-checksum-algorithm")?, wanted.as_deref()) {
        (None, None) => return Ok(None),
        (Some(algorithm), None) => (algorithm, algorithm != Algorithm::Crc64nvme),
        (Some(algorithm), Some(dto::ChecksumType::COMPOSITE)) if algorithm != Algorithm::Crc64nvme => (algorithm, true),
        (Some(algorithm), Some(dto::ChecksumType::FULL_OBJECT)) if is_crc(algorithm) => (algorithm, false),
        _ => {
            let rule = "FULL_OBJECT with a CRC algorithm, or COMPOSITE with any algorithm but CRC64NVME";
            return Err(Code::InvalidRequest.because(format!("{TYPE_HEADER} must be {rule}")));
        }
    };
    Ok(Some(ObjectChecksum { algorithm: algorithm.into(), digest: Vec::new(), composite }))
}

/// Combines the parts' checksums into the object's. Returns `None` if a part lacks a checksum of this algorithm, or if
/// a full-object checksum is wanted and the algorithm is not a CRC.
pub fn combine(algorithm: Algorithm, composite: bool, parts: &[&Content]) -> Option<ObjectChecksum> {
    let mut digests = parts.iter().map(|part| {
        let checksum = part.checksum.as_ref().filter(|checksum| checksum.algorithm() == algorithm)?;
        Some((&checksum.digest, part.size))
    });
    let digest = if composite {
        let mut hasher = Hasher::new(algorithm);
        digests.try_for_each(|part| part.map(|(digest, _)| hasher.update(digest)))?;
        hasher.finish()
    } else {
        let (crc, width) = crc(algorithm)?;
        // The fold starts at zero, which for each of these algorithms is the CRC of no bytes.
        let whole = digests.try_fold(0, |so_far, part| {
            let (digest, size) = part?;
            let value = digest.iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
            Some(crc_fast::checksum_combine(crc, so_far, value, size))
        })?;
        whole.to_be_bytes()[8 - width..].to_vec()
    };
    Some(ObjectChecksum { algorithm: algorithm.into(), digest, composite })
}

pub fn is_crc(algorithm: Algorithm) -> bool {
    crc(algorithm).is_some()
}

/// Returns the CRC that an algorithm stands for and its width in bytes, or `None` if it is not a CRC.
fn crc(algorithm: Algorithm) -> Option<(CrcAlgorithm, usize)> {
    match algorithm {
        Algorithm::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        Algorithm::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        Algorithm::Crc64nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
        Algorithm::None | Algorithm::Sha1 | Algorithm::Sha256 => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content(algorithm: Algorithm, bytes: &[u8]) -> Content {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        let checksum = ObjectChecksum { algorithm: algorithm.into(), digest: hasher.finish(), composite: false };
        Content { size: bytes.len() as u64, checksum: Some(checksum), ..Content::default() }
    }

    #[test]
    fn the_crcs_of_parts_join_into_the_published_check_value_wherever_they_are_cut() {
        for (algorithm, check) in [
            (Algorithm::Crc32, "cbf43926"),
            (Algorithm::Crc32c, "e3069283"),
            (Algorithm::Crc64nvme, "ae8b14860a799888"),
        ] {
            for cut in 0..=9 {
                let (head, tail) = b"123456789".split_at(cut);
                let whole = combine(algorithm, false, &[&content(algorithm, head), &content(algorithm, tail)]);
                assert_eq!(hex::encode(whole.unwrap().digest), check, "{algorithm:?} cut at {cut}");
            }
        }
    }

    #[test]
    fn parts_of_mixed_algorithms_make_no_checksum() {
        let parts = [&content(Algorithm::Crc32, b"a"), &content(Algorithm::Crc32c, b"b")];
        assert_eq!(combine(Algorithm::Crc32, false, &parts), None);
        assert_eq!(combine(Algorithm::Crc32, true, &parts), None);
    }
}
