//! S3's storage classes. The two cold classes choose an erasure code. Any other is only a label on its object.

use ozone_proto::{COLD_CLASSES, is_cold_class};

use super::error::{Code, Error, Result};

pub const HEADER: &str = "x-amz-storage-class";
const STANDARD: &str = "STANDARD";
/// The classes whose objects can be read at once, so that storing them like any other breaks no promise.
const LABELS: [&str; 8] = [
    "EXPRESS_ONEZONE",
    "FSX_ONTAP",
    "FSX_OPENZFS",
    "INTELLIGENT_TIERING",
    "ONEZONE_IA",
    "OUTPOSTS",
    "REDUCED_REDUNDANCY",
    "SNOW",
];
/// These classes need a restore before they can be read.
const UNSUPPORTED: [&str; 2] = ["DEEP_ARCHIVE", "GLACIER"];

/// Converts the class that a request names into its stored form, which is empty for STANDARD.
pub fn to_stored(name: &str) -> Result<String> {
    match name {
        "" | STANDARD => Ok(String::new()),
        _ if is_cold_class(name) || LABELS.contains(&name) => Ok(name.to_owned()),
        _ if UNSUPPORTED.contains(&name) => {
            Err(Error::unsupported(format!("the {HEADER} {name}")).with("Header", HEADER))
        }
        _ => Err(Code::InvalidStorageClass
            .because(format!(
                "{HEADER} must be {STANDARD} or one of {}",
                [&COLD_CLASSES[..], &LABELS].concat().join(", ")
            ))
            .with("StorageClassRequested", name)),
    }
}

/// S3's name for a stored class.
pub fn name(stored: &str) -> &str {
    if stored.is_empty() { STANDARD } else { stored }
}

/// Converts a stored class into the type that an XML document has for it.
pub fn to_xml<T: From<String>>(stored: &str) -> Option<T> {
    Some(name(stored).to_owned().into())
}
