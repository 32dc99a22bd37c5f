//! Why a pass of a restore stops.

use crate::runtime::conditions::Cause;

/// Each step of a restore returns one of these as its error, unless the next step can follow.
pub enum Stop {
    /// The restore goes on in a later pass.
    Wait(Cause),
    /// The restore cannot succeed.
    Fail(Cause),
    Api(kube::Error),
}

impl From<kube::Error> for Stop {
    fn from(error: kube::Error) -> Self {
        Self::Api(error)
    }
}

pub fn wait(reason: &'static str, message: impl Into<String>) -> Stop {
    Stop::Wait(Cause::new(reason, message))
}

pub fn fail(reason: &'static str, message: impl Into<String>) -> Stop {
    Stop::Fail(Cause::new(reason, message))
}
