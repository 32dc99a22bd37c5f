//! Version ids, and the cold storage classes.

/// The id of the version that a key has while its bucket's versioning is off or suspended.
pub const NULL_VERSION: &str = "null";
/// The storage classes whose objects are erasure-coded.
pub const COLD_CLASSES: [&str; 2] = ["STANDARD_IA", "GLACIER_IR"];

pub fn is_cold_class(storage_class: &str) -> bool {
    COLD_CLASSES.contains(&storage_class)
}

/// Makes the id of a version. It holds the version's rank, so the version is found without an index. The nonce keeps the
/// id from naming another version after OM is restored from a backup, and hands out the same ranks again.
pub fn version_id(rank: u64, nonce: u64) -> String {
    format!("{rank:016x}{nonce:016x}")
}

/// The rank in a version id. It is `None` for `null`, and for any text that is no id.
pub fn rank_in(version_id: &str) -> Option<u64> {
    let is_id = version_id.len() == 32 && version_id.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    is_id.then(|| u64::from_str_radix(&version_id[..16], 16).ok()).flatten()
}

/// Whether the text has the form of a version id, or is `null`.
pub fn is_version_id(text: &str) -> bool {
    text == NULL_VERSION || rank_in(text).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_gives_its_rank_back_and_other_texts_give_none() {
        assert_eq!(rank_in(&version_id(7, u64::MAX)), Some(7));
        for text in ["", NULL_VERSION, &"é".repeat(16), &format!("+{}", "0".repeat(31)), &"0".repeat(33)] {
            assert_eq!(rank_in(text), None, "{text}");
        }
    }
}
