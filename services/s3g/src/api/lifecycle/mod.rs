//! Stores and returns a bucket's lifecycle rules. OM checks their meaning, and applies them.

mod rule;

use http::StatusCode;
use ozone_proto::Lifecycle;
use ozone_proto::config_change::Config;

use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::element::{Element, malformed, name_in, named, names};
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::MINIMUM_TRANSITION_SIZE;
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

/// Some SDKs name the root after its type.
const ROOTS: [&str; 2] = ["LifecycleConfiguration", "BucketLifecycleConfiguration"];
/// The values of the header, by whether they spare small objects from transitions.
const MINIMUM_SIZES: [(bool, &str); 2] = [(true, "all_storage_classes_128K"), (false, "varies_by_storage_class")];

pub async fn get(call: &Call) -> Result<Reply> {
    let lifecycle = call.bucket_configs().await?.lifecycle.filter(|lifecycle| !lifecycle.rules.is_empty());
    let Lifecycle { rules, spares_small_objects } =
        lifecycle.ok_or_else(|| Code::NoSuchLifecycleConfiguration.because("the bucket has no lifecycle rules"))?;
    with_minimum_size(reply::xml(&Element::new(ROOTS[0]).with(rules.iter().map(rule::write)))?, spares_small_objects)
}

pub async fn put(call: &Call, payload: Payload) -> Result<Reply> {
    let spares_small_objects = spares_small_objects(call)?;
    let rules = document::read_strictly(call, payload, &ROOTS, rule::read_all).await?;
    // OM would take an empty list for the request to remove the rules.
    if rules.is_empty() {
        return Err(malformed("the body must have at least one Rule"));
    }
    rules.iter().filter(|rule| !rule.id.is_empty()).for_each(|rule| call.audit(&rule.id));
    call.set_config(Config::Lifecycle(Lifecycle { rules, spares_small_objects })).await?;
    with_minimum_size(reply::empty(StatusCode::OK), spares_small_objects)
}

pub async fn delete(call: &Call) -> Result<Reply> {
    call.set_config(Config::Lifecycle(Lifecycle::default())).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}

fn spares_small_objects(call: &Call) -> Result<bool> {
    let Some(value) = call.header(MINIMUM_TRANSITION_SIZE)? else { return Ok(false) };
    named(&MINIMUM_SIZES, &value).ok_or_else(|| {
        Code::InvalidArgument
            .because(format!("{MINIMUM_TRANSITION_SIZE} must be {}", names(&MINIMUM_SIZES)))
            .with_argument(MINIMUM_TRANSITION_SIZE, &value)
    })
}

/// Terraform waits until this header reads back as it was sent.
fn with_minimum_size(mut reply: Reply, spares_small_objects: bool) -> Result<Reply> {
    let value = name_in(&MINIMUM_SIZES, spares_small_objects).unwrap_or_default();
    reply::set(&mut reply, MINIMUM_TRANSITION_SIZE, value)?;
    Ok(reply)
}
