//! Fetches a listed issuer's keys. It follows no redirect, and bounds the size and the time of each answer.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use http::header::{ACCEPT, USER_AGENT};
use http::{Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use ozone_oidc::{KeySet, KeySetError, MAX_KEY_SET_BYTES};
use ozone_proto::Issuer;

use crate::https::{self, HttpClient};

/// The time for the discovery document and the key set together.
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

async fn get(client: &HttpClient, uri: Uri) -> anyhow::Result<Bytes> {
    let request = Request::get(&uri).header(ACCEPT, "application/json, application/jwk-set+json");
    let response = client.request(request.header(USER_AGENT, "ozone-rs").body(Full::default())?).await;
    let response = response.map_err(|error| anyhow!("{uri} does not answer: {}", anyhow!(error).root_cause()))?;
    let status = response.status();
    ensure!(!status.is_redirection(), "{uri} answers with a redirect, which is not followed");
    ensure!(status == StatusCode::OK, "{uri} answers {status}");
    let body = Limited::new(response.into_body(), MAX_KEY_SET_BYTES).collect().await;
    Ok(body.map_err(|_| anyhow!("the answer of {uri} breaks off or has over {MAX_KEY_SET_BYTES} bytes"))?.to_bytes())
}

pub async fn key_set(issuer: &Issuer) -> anyhow::Result<KeySet> {
    let fetch = async {
        let client = https::client(&issuer.ca_pem, 0).await?;
        let uri = match issuer.jwks_url.is_empty() {
            true => ozone_oidc::key_set_url(&issuer.url, &get(&client, ozone_oidc::discovery_url(&issuer.url)?).await?),
            false => ozone_oidc::fetchable(&issuer.jwks_url),
        };
        match KeySet::parse(&get(&client, uri?).await?) {
            // The issuer is up, and has withdrawn or exposed its keys. A failure would keep the cached ones in use.
            Err(cause @ (KeySetError::NoUsableKey | KeySetError::HasSecret)) => {
                tracing::warn!(issuer = issuer.url, %cause, "an issuer's tokens are no longer accepted");
                Ok(KeySet::default())
            }
            keys => anyhow::Ok(keys?),
        }
    };
    let outcome = tokio::time::timeout(FETCH_TIMEOUT, fetch).await.ok();
    outcome.with_context(|| format!("there was no answer within {} seconds", FETCH_TIMEOUT.as_secs()))?
}
