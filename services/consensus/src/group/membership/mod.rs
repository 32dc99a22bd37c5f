//! Who is in the group: forming it, from nothing or from a backup, and adding, removing and fencing members.

mod admin;
mod backup;
mod fencing;
mod join;
