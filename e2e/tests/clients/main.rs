//! Real clients, over HTTP and HTTPS, with no settings but those in docs/clients.md.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[allow(dead_code, reason = "the tests of the console use the rest")]
#[path = "../store/console/browser.rs"]
mod browser;
#[allow(dead_code, reason = "the tests of the console use the rest")]
#[path = "../store/console/client.rs"]
mod client;
mod encryption;
mod file_systems;
mod libraries;
mod minio;
mod programs;
mod shell;
