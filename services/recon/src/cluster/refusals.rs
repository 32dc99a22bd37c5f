//! Describes a failed call to OM or SCM for the console's user.

use ozone_proto::{Reason, Refusal};

/// A sentence that says why the call failed.
pub fn explain(refusal: &Refusal) -> String {
    match refusal.reason() {
        Reason::Unsupported => {
            "OM or SCM runs older software that cannot tell this. It works once they are upgraded.".into()
        }
        _ => format!("The cluster says: {refusal}."),
    }
}
