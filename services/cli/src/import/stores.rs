//! Finds the source and the target, and checks that both answer and know their keys.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use ozone_s3_client::{Error, Request, S3Client};

use crate::exit::ExitError;
use crate::s3_access::{OWN_REGION, RETRIES, S3Args, credentials_from_env, endpoint, local_admin};

#[derive(clap::Args)]
pub struct StoreArgs {
    /// The store to copy from, as https://HOST. Its keys come from AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and
    /// AWS_SESSION_TOKEN.
    #[arg(value_name = "SOURCE")]
    source: String,
    #[command(flatten)]
    s3: S3Args,
    /// This store's S3 endpoint. Its keys come from OZONE_ACCESS_KEY_ID and OZONE_SECRET_ACCESS_KEY. A local cluster
    /// needs neither.
    #[arg(long, value_name = "URL", env = "OZONE_ENDPOINT_URL", hide_env_values = true)]
    to: Option<String>,
    /// The CA certificates that sign this store's certificate, in PEM form. The default is this system's.
    #[arg(long, value_name = "FILE")]
    to_ca_file: Option<PathBuf>,
}

/// Makes one request without repeats, so that a wrong address or key is reported at once.
async fn check(client: &S3Client, subject: &str, variables: &str) -> anyhow::Result<()> {
    let place = format!("{subject} {}", client.endpoint());
    let Err(error) = client.send_once(&Request::get("", "")).await else { return Ok(()) };
    match &error {
        // A key may be limited to some buckets, and a busy store is asked again later.
        Error::Refused { code, .. } if code == "AccessDenied" || error.is_transient() => Ok(()),
        Error::Refused { status: 400 | 401 | 403, .. } => bail!("cannot use {place}: {error}; check {variables}"),
        _ => Err(error).context(format!("cannot use {place}")),
    }
}

impl StoreArgs {
    /// Returns the clients of the source and of the target.
    pub async fn connect(&self, dir: Option<&Path>) -> anyhow::Result<(S3Client, S3Client)> {
        let source = self.s3.client(endpoint(&self.source, "the source")?, "the source")?.with_retries(RETRIES);
        let target = self.target(dir)?.with_retries(RETRIES);
        check(&source, "the source", "the URL, --region, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY").await?;
        check(&target, "the target", "the URL, OZONE_ACCESS_KEY_ID and OZONE_SECRET_ACCESS_KEY").await?;
        Ok((source, target))
    }

    fn target(&self, dir: Option<&Path>) -> anyhow::Result<S3Client> {
        let (url, credentials) = match (&self.to, dir) {
            (Some(url), _) => (url.clone(), credentials_from_env("OZONE", "--to")?),
            (None, Some(dir)) => local_admin(dir)?,
            (None, None) => {
                let advice = "name this store's S3 endpoint with --to URL, or a local cluster with --cluster DIR";
                return Err(ExitError::Usage(advice.to_owned()).into());
            }
        };
        S3Client::new(endpoint(&url, "--to")?, credentials, OWN_REGION, self.to_ca_file.as_deref())
    }
}
