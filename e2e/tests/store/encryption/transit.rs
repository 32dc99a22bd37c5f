//! A mock of the transit engine's API, over HTTPS on the loopback interface. Its answers are those of Vault 2.0.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use base64::prelude::{BASE64_STANDARD, Engine};
use ozone_cipher::SecretKey;
use ozone_core::authority::CertifiedKey;
use ozone_core::tls::Certificate;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

pub const MOUNT: &str = "keys/transit";
pub const NAMESPACE: &str = "storage";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Health {
    Up,
    Sealed,
    /// It reads a request, and never answers.
    Silent,
    /// It answers 200 with something that is not JSON.
    Garbled,
    /// It closes the connection without an answer.
    HangsUp,
}

pub struct State {
    pub health: Health,
    pub token: String,
    pub keys: HashMap<String, SecretKey>,
    /// Every key that it has handed out.
    pub issued: Vec<Vec<u8>>,
    pub requests: usize,
}

impl State {
    fn answer(&mut self, head: &str, body: &Value) -> (u16, Value) {
        let error = |status, text: &str| (status, json!({"errors": [text]}));
        if self.health == Health::Sealed {
            return error(503, "Vault is sealed");
        }
        let has_header = |line: String| head.lines().any(|given| given == line);
        if !has_header(format!("x-vault-token: {}", self.token))
            || !has_header(format!("x-vault-namespace: {NAMESPACE}"))
        {
            return error(403, "permission denied");
        }
        let path = head.split(' ').nth(1).unwrap();
        if path == "/v1/auth/token/lookup-self" {
            return (200, json!({"data": {}}));
        }
        let (endpoint, name) = path.strip_prefix(&format!("/v1/{MOUNT}/")).unwrap().rsplit_once('/').unwrap();
        match (endpoint, self.keys.get(name)) {
            _ if name == "forbidden" => error(403, "permission denied"),
            (_, None) => error(400, "encryption key not found"),
            ("datakey/plaintext", Some(key)) => {
                let new = rand::random::<[u8; 32]>();
                let ciphertext = format!("vault:v1:{}", BASE64_STANDARD.encode(key.wrap(&new, &[]).unwrap()));
                self.issued.push(new.to_vec());
                (200, json!({"data": {"plaintext": BASE64_STANDARD.encode(new), "ciphertext": ciphertext}}))
            }
            ("decrypt", Some(key)) => {
                let wrapped = body["ciphertext"].as_str().unwrap().strip_prefix("vault:v1:").unwrap();
                match key.unwrap_secret(&BASE64_STANDARD.decode(wrapped).unwrap(), &[]) {
                    Ok(plaintext) => (200, json!({"data": {"plaintext": BASE64_STANDARD.encode(&*plaintext)}})),
                    Err(_) => error(400, "cipher: message authentication failed"),
                }
            }
            _ => error(404, "unsupported path"),
        }
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, state: &Mutex<State>) -> std::io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while stream.read_line(&mut head).await? > "\r\n".len() {}
        if head.is_empty() {
            return Ok(());
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        stream.read_exact(&mut body).await?;
        let (status, answer) = {
            let mut state = state.lock().unwrap();
            state.requests += 1;
            match state.health {
                Health::Silent => continue,
                Health::HangsUp => return Ok(()),
                Health::Garbled => (200, "<html>".to_owned()),
                Health::Up | Health::Sealed => {
                    let (status, answer) = state.answer(&head, &serde_json::from_slice(&body).unwrap_or_default());
                    (status, answer.to_string())
                }
            }
        };
        let response = format!("HTTP/1.1 {status} Status\r\ncontent-length: {}\r\n\r\n{answer}", answer.len());
        stream.write_all(response.as_bytes()).await?;
        stream.flush().await?;
    }
}

pub struct MockTransit {
    pub url: String,
    files: TempDir,
    state: Arc<Mutex<State>>,
    server: JoinHandle<()>,
}

impl MockTransit {
    pub async fn start(key_names: &[&str]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        let authority = CertifiedKey::new_authority().unwrap();
        let issued = authority.issue(vec!["127.0.0.1".to_owned()]).unwrap();
        let certificate = Certificate::parse(&issued.certificate, &issued.key).unwrap();
        let token = format!("hvs.{:032x}", rand::random::<u128>());
        let state = State { health: Health::Up, token, keys: HashMap::new(), issued: Vec::new(), requests: 0 };
        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let certificate = certificate.clone();
                let state = shared.clone();
                // A gateway may hang up at any point, for example on a certificate that it does not trust.
                tokio::spawn(async move { serve(certificate.accept(stream).await?, &state).await });
            }
        });
        let mock = Self { url, files: tempfile::tempdir().unwrap(), state, server };
        key_names.iter().for_each(|name| mock.create_key(name));
        fs::write(mock.ca_file(), &authority.certificate).unwrap();
        fs::write(mock.token_file(), format!("{}\n", mock.state().token)).unwrap();
        mock
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn create_key(&self, name: &str) {
        self.state().keys.insert(name.to_owned(), SecretKey::generate().unwrap());
    }

    pub fn token_file(&self) -> PathBuf {
        self.files.path().join("token")
    }

    pub fn ca_file(&self) -> PathBuf {
        self.files.path().join("ca.crt")
    }
}

impl Drop for MockTransit {
    fn drop(&mut self) {
        self.server.abort();
    }
}
