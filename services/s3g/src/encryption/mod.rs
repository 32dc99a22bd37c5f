//! Server-side encryption: which kind an object gets, the keys of each kind, and reading and writing through them.
//!
//! `ozone_cipher` has the format. OM wraps every data key again before it stores it.

mod choice;
mod headers;
mod protection;
mod reader;
mod writer;

pub use self::headers::{Requested, check_part_headers, check_read_headers, set_headers};
pub use self::protection::{Protection, check_customer_key, check_rule};
pub use self::writer::{ContentWriter, StoredBody};
