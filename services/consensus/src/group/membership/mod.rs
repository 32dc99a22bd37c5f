//! Who is in the group: forming it, from nothing or from a backup, and adding and removing members.

mod admin;
mod backup;
mod join;
