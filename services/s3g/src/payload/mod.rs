//! Request bodies: storing an object's bytes, reading XML documents, and verifying the checksums of both.

pub mod checksums;
pub mod declared_checksums;
pub mod digests;
pub mod document;
pub mod md5;
pub mod new_object;
pub mod upload;
mod xml_text;
