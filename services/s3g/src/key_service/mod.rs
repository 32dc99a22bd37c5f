//! The client of the key service: the transit engine of Vault or OpenBao.
//!
//! No key is cached, so a named key that is destroyed or forbidden stops working with the next request.

mod config;

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use ozone_cipher::{SecretKey, Zeroizing};
use ozone_core::node::blocking;
use ozone_core::telemetry::{Counter, Telemetry};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use serde_json::{Value, json};
use tokio::sync::{Mutex, Semaphore};

pub use self::config::{KeyServiceConfig, MAX_KEY_NAME_BYTES, is_key_name};
use crate::https::{self, HttpClient};
use crate::protocol::error::{Code, Error, Result};

/// The time for one call, including its wait for a turn.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CONCURRENT_CALLS: usize = 64;
const MAX_ANSWER_BYTES: usize = 64 << 10;
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_WRAPPED_KEY_BYTES: usize = 1024;
const MAX_QUOTED_CHARS: usize = 200;

pub struct KeyService {
    config: KeyServiceConfig,
    /// The client, with the authorities that it was built to trust.
    client: Mutex<Option<(String, HttpClient)>>,
    turns: Semaphore,
    calls: Family<[(&'static str, &'static str); 1], Counter>,
    seconds: Histogram,
}

/// The cause goes only to the log, because the error may reach an anonymous reader.
fn unavailable(cause: impl Display) -> Error {
    tracing::warn!(%cause, "the key service is unavailable");
    Code::ServiceUnavailable.because("the key service is unavailable; the gateway's log has the cause")
}

fn read_file(path: &Path) -> std::io::Result<String> {
    let mut text = String::new();
    File::open(path)?.take(MAX_FILE_BYTES).read_to_string(&mut text).map(|_| text)
}

/// Takes the key out of an answer.
fn key_in(answer: &mut Value) -> Result<SecretKey> {
    let key = match answer.pointer_mut("/data/plaintext").map(Value::take) {
        Some(Value::String(text)) => BASE64_STANDARD.decode(Zeroizing::new(text).as_bytes()).ok().map(Zeroizing::new),
        _ => None,
    };
    key.and_then(|key| SecretKey::from_bytes(&key).ok()).ok_or_else(|| unavailable("its answer has no key of 256 bits"))
}

/// The error for an answer other than 200. Only a fault of the named key is the client's; a retry may cure the others.
fn refusal(key_name: &str, status: StatusCode, answer: &Value, token_is_valid: bool) -> Error {
    let words = answer["errors"][0].as_str().unwrap_or("no reason given").split_whitespace();
    let cause: String = words.collect::<Vec<_>>().join(" ").chars().take(MAX_QUOTED_CHARS).collect();
    match status {
        StatusCode::BAD_REQUEST => {
            tracing::warn!(key_name, %cause, "the key service cannot use a key");
            Code::KmsNotFound.because(format!("the key service cannot use the key {key_name}"))
        }
        StatusCode::FORBIDDEN if token_is_valid => {
            Code::AccessDenied.because(format!("the key service does not let this store use the key {key_name}"))
        }
        StatusCode::FORBIDDEN => unavailable("it refuses the gateway's token, which may have expired"),
        _ => unavailable(format!("it answers {}: {cause}", status.as_u16())),
    }
}

impl KeyService {
    /// This makes no call, so a gateway starts even if the key service is down.
    pub fn new(config: KeyServiceConfig, telemetry: &Telemetry) -> anyhow::Result<Self> {
        config.check()?;
        let seconds = Histogram::new(exponential_buckets(0.0005, 2.0, 15));
        let service = Self {
            config,
            client: Mutex::default(),
            turns: Semaphore::new(MAX_CONCURRENT_CALLS),
            calls: telemetry.register("s3_key_service_calls", "Calls to the key service", Family::default()),
            seconds: telemetry.register("s3_key_service_seconds", "Time of a call to the key service", seconds),
        };
        for outcome in ["ok", "refused", "unavailable"] {
            service.calls.get_or_create(&[("outcome", outcome)]).inc_by(0);
        }
        Ok(service)
    }

    pub fn default_key(&self) -> Option<&str> {
        self.config.default_key.as_deref()
    }

    /// Returns a new key, and that key wrapped by the named one. This uses the endpoint `datakey`, because `encrypt`
    /// would create a named key that is missing, and so bring a destroyed name back.
    pub async fn generate_key(&self, key_name: &str) -> Result<(SecretKey, Vec<u8>)> {
        let read = |mut answer: Value| {
            let key = key_in(&mut answer)?;
            let wrapped = answer["data"]["ciphertext"].as_str();
            let wrapped = wrapped.filter(|text| (1..=MAX_WRAPPED_KEY_BYTES).contains(&text.len()));
            Ok((key, wrapped.ok_or_else(|| unavailable("its answer has no wrapped key"))?.into()))
        };
        self.call("datakey/plaintext", key_name, json!({"bits": 256}), read).await
    }

    pub async fn unwrap_key(&self, key_name: &str, wrapped: &[u8]) -> Result<SecretKey> {
        let body = json!({"ciphertext": String::from_utf8_lossy(wrapped)});
        self.call("decrypt", key_name, body, |mut answer| key_in(&mut answer)).await
    }

    async fn call<T>(
        &self,
        endpoint: &str,
        key_name: &str,
        body: Value,
        read: impl Fn(Value) -> Result<T>,
    ) -> Result<T> {
        if !is_key_name(key_name) {
            return Err(Code::KmsNotFound.because("the key service has no key of such a name"));
        }
        let started = Instant::now();
        let path = format!("{}/{endpoint}/{key_name}", self.config.mount.trim_matches('/'));
        // The future is boxed to keep those of the requests that need no key service small.
        let answer = tokio::time::timeout(CALL_TIMEOUT, Box::pin(self.post(&path, key_name, body))).await;
        let late = |_| Err(unavailable(format!("there was no answer within {} seconds", CALL_TIMEOUT.as_secs())));
        let outcome = answer.unwrap_or_else(late).and_then(read);
        let label = match &outcome {
            Ok(_) => "ok",
            Err(error) if error.code == Code::ServiceUnavailable => "unavailable",
            Err(_) => "refused",
        };
        self.calls.get_or_create(&[("outcome", label)]).inc();
        self.seconds.observe(started.elapsed().as_secs_f64());
        outcome
    }

    async fn post(&self, path: &str, key_name: &str, body: Value) -> Result<Value> {
        let _turn = self.turns.acquire().await.map_err(unavailable)?;
        let (client, token) = self.client_and_token().await.map_err(|cause| unavailable(format!("{cause:#}")))?;
        let body = Bytes::from(body.to_string());
        let post = || self.exchange(&client, &token, Method::POST, path, body.clone());
        // The service may just have closed an idle connection. Neither call changes anything, so it is sent again.
        let (status, answer) = match post().await {
            Ok(answer) => answer,
            Err(_) => post().await.map_err(|cause| unavailable(cause.root_cause()))?,
        };
        if status == StatusCode::OK {
            return Ok(answer);
        }
        // An expired token and a forbidden key get the same status, so the token is checked by itself.
        let look_up_token = self.exchange(&client, &token, Method::GET, "auth/token/lookup-self", Bytes::new());
        let token_is_valid =
            status == StatusCode::FORBIDDEN && look_up_token.await.is_ok_and(|(status, _)| status == StatusCode::OK);
        Err(refusal(key_name, status, &answer, token_is_valid))
    }

    async fn client_and_token(&self) -> anyhow::Result<(HttpClient, HeaderValue)> {
        let KeyServiceConfig { token_file, ca_file, .. } = self.config.clone();
        let (token, ca_pem) = blocking(move || (read_file(&token_file), ca_file.as_deref().map(read_file))).await;
        let token = Zeroizing::new(token.context("the gateway cannot read its token file")?);
        let ca_pem = ca_pem.transpose().context("the gateway cannot read its CA file")?;
        anyhow::ensure!(ca_pem.as_deref() != Some(""), "the gateway's CA file is empty");
        let ca_pem = ca_pem.unwrap_or_default();
        let token = HeaderValue::from_str(token.trim()).ok().filter(|token| !token.is_empty());
        let mut token = token.context("the gateway's token file does not hold one token")?;
        token.set_sensitive(true);

        let mut cached = self.client.lock().await;
        if let Some((_, client)) = cached.as_ref().filter(|(trusted, _)| *trusted == ca_pem) {
            return Ok((client.clone(), token));
        }
        let client =
            https::client(&ca_pem, MAX_CONCURRENT_CALLS).await.context("the gateway cannot use its CA file")?;
        *cached = Some((ca_pem, client.clone()));
        Ok((client, token))
    }

    /// Sends one request. An answer that is not JSON is returned as `null`.
    async fn exchange(
        &self,
        client: &HttpClient,
        token: &HeaderValue,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> anyhow::Result<(StatusCode, Value)> {
        let uri = format!("{}/v1/{path}", self.config.address.trim_end_matches('/'));
        // A Vault Agent or Proxy may insist on the second header.
        let mut request =
            Request::builder().method(method).uri(uri).header("x-vault-token", token).header("x-vault-request", "true");
        if let Some(namespace) = &self.config.namespace {
            request = request.header("x-vault-namespace", namespace);
        }
        let (head, body) = client.request(request.body(Full::new(body))?).await?.into_parts();
        let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await;
        let body = body.map_err(|_| anyhow!("its answer breaks off or has over {MAX_ANSWER_BYTES} bytes"))?;
        Ok((head.status, serde_json::from_slice(&body.to_bytes()).unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fault_of_the_named_key_tells_the_client_not_to_retry() {
        for (status, token_is_valid, code) in [
            (400, false, Code::KmsNotFound),
            (403, true, Code::AccessDenied),
            (403, false, Code::ServiceUnavailable),
            (307, false, Code::ServiceUnavailable),
            (404, false, Code::ServiceUnavailable),
            (429, false, Code::ServiceUnavailable),
            (503, false, Code::ServiceUnavailable),
        ] {
            let answer = json!({"errors": ["a\n\tlong reason ".repeat(100)]});
            let error = refusal("logs", StatusCode::from_u16(status).unwrap(), &answer, token_is_valid);
            assert_eq!(error.code, code, "{status}");
            assert!(!error.message.contains("reason"), "{error}");
        }
    }

    #[test]
    fn an_answer_without_a_whole_key_is_an_outage() {
        for mut answer in
            [json!(null), json!([1]), json!({"data": {"plaintext": 7}}), json!({"data": {"plaintext": "AA=="}})]
        {
            assert_eq!(key_in(&mut answer).unwrap_err().code, Code::ServiceUnavailable);
        }
    }
}
