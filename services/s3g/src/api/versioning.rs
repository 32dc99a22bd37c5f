//! Reads and changes whether a bucket keeps versions.

use http::StatusCode;
use ozone_proto::Versioning;
use ozone_proto::config_change::Config;

use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::element::{Element, name_in};
use crate::protocol::error::{Error, Result};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

const ROOT: &str = "VersioningConfiguration";
const STATES: [(Versioning, &str); 2] = [(Versioning::Enabled, "Enabled"), (Versioning::Suspended, "Suspended")];

pub async fn get(call: &Call) -> Result<Reply> {
    let state = call.check_allowed().await?.versioning();
    reply::xml(&Element::new(ROOT).with_text("Status", name_in(&STATES, state)))
}

pub async fn put(call: &Call, payload: Payload) -> Result<Reply> {
    let state = document::read_strictly(call, payload, &[ROOT], read_state).await?;
    call.audit(name_in(&STATES, state).unwrap_or_default());
    call.set_config(Config::Versioning(state.into())).await?;
    Ok(reply::empty(StatusCode::OK))
}

fn read_state(root: &mut Element) -> Result<Versioning> {
    // The SDKs write the first spelling, and AWS's reference also has the second.
    for name in ["MfaDelete", "MFADelete"] {
        if root.optional(name, |mfa| mfa.choice(&[(true, "Enabled"), (false, "Disabled")]))? == Some(true) {
            return Err(Error::unsupported(format!("MFA delete ({name})")));
        }
    }
    root.required("Status", |status| status.choice(&STATES))
}
