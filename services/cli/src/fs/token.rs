//! `ozone fs token`: makes the token with which a WebHDFS client proves who it is.

use std::time::Duration;

use ozone_core::clock::now_ms;
use ozone_core::webhdfs_token::{self, DEFAULT_LIFETIME};
use ozone_s3_client::Credentials;
use serde_json::json;

use crate::exit::ExitError;
use crate::output::{Output, timestamp};

#[derive(clap::Args)]
pub struct TokenArgs {
    /// How long the token works, up to 7d. The default is 12h.
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    expires: Option<Duration>,
}

impl TokenArgs {
    pub fn run(&self, credentials: &Credentials, output: Output) -> anyhow::Result<()> {
        let Credentials { access_key, secret_key, session_token } = credentials;
        let lifetime = self.expires.unwrap_or(DEFAULT_LIFETIME);
        let now_ms = now_ms();
        let token = webhdfs_token::make(access_key, secret_key, session_token.as_deref(), now_ms, lifetime)
            .map_err(|error| ExitError::Usage(error.to_string()))?;
        let expires = timestamp(now_ms + lifetime.as_secs() * 1000);
        output.show(&json!({"token": token, "expires": expires}), |_| token.clone())
    }
}
