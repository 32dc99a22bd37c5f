//! How the commands reach an S3 store. Another store's keys come from the environment, and from nowhere else.

use std::path::{Path, PathBuf};

use anyhow::Context;
use ozone_proto::Role;
use ozone_s3_client::{Credentials, Endpoint, S3Client};

use crate::exit::ExitError;
use crate::local::Layout;

/// With these repeats, a request outlasts half a minute of failures, such as a restart or an election.
pub const RETRIES: usize = 5;
/// The region that requests to this store are signed for. Its gateways accept any.
pub const OWN_REGION: &str = "us-east-1";

#[derive(clap::Args)]
pub struct S3Args {
    /// The region that requests to the other S3 store are signed for.
    #[arg(long, env = "AWS_REGION", default_value = "us-east-1")]
    region: String,
    /// The CA certificates that sign the other S3 store's certificate, in PEM form. The default is this system's.
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

/// Reads `PREFIX_ACCESS_KEY_ID`, `PREFIX_SECRET_ACCESS_KEY` and, if it is set, `PREFIX_SESSION_TOKEN`. An error says
/// that `subject` needs them.
pub fn credentials_from_env(prefix: &str, subject: &str) -> Result<Credentials, ExitError> {
    let optional = |name: &str| {
        let value = std::env::var(format!("{prefix}_{name}")).ok()?;
        Some(value.trim().to_owned()).filter(|value| !value.is_empty())
    };
    let required =
        |name| optional(name).ok_or_else(|| ExitError::Usage(format!("{subject} needs {prefix}_{name} to be set")));
    Ok(Credentials {
        access_key: required("ACCESS_KEY_ID")?,
        secret_key: required("SECRET_ACCESS_KEY")?,
        session_token: optional("SESSION_TOKEN"),
    })
}

/// Parses the URL of a store. The error does not repeat the URL, which may have a password in it.
pub fn endpoint(url: &str, subject: &str) -> Result<Endpoint, ExitError> {
    let endpoint = Endpoint::split(url).filter(|(_, path)| path == "/").map(|(endpoint, _)| endpoint);
    let form = "has the form https://HOST or http://HOST:PORT, with no user, bucket or query";
    endpoint.ok_or_else(|| ExitError::Usage(format!("{subject} {form}")))
}

/// Returns the URL of a local cluster's first gateway, and the keys of its admin.
pub fn local_admin(dir: &Path) -> anyhow::Result<(String, Credentials)> {
    let layout = Layout::load(dir)?;
    let port = layout.of(Role::Gateway).next().context("the local cluster has no gateway")?.port;
    let Layout { access_key, secret_key, .. } = layout;
    Ok((format!("http://127.0.0.1:{port}"), Credentials { access_key, secret_key, session_token: None }))
}

impl S3Args {
    pub fn client(&self, endpoint: Endpoint, subject: &str) -> anyhow::Result<S3Client> {
        S3Client::new(endpoint, credentials_from_env("AWS", subject)?, &self.region, self.ca_file.as_deref())
    }
}
