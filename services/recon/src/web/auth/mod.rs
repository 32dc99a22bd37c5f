//! Authentication for the console: the admin's keys, sessions, and the middleware that requires one or the other.

pub mod access;
pub mod logins;
