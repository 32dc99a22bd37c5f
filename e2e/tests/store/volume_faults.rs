//! Volumes that are damaged, absent or hung.
