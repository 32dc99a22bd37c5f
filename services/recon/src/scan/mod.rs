//! The status and the stored report of the scan for missing keys. `background::scanner` runs the scan.

pub mod report;
pub mod status;
