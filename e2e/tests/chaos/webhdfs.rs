//! Renames and deletes directories through a gateway's WebHDFS port.

use std::time::Duration;

use http::Method;
use ozone_core::clock::now_ms;
use ozone_core::webhdfs_token;
use ozone_e2e::S3Client;
use ozone_e2e::s3::Request;
use serde_json::Value;

use crate::clients::Client;
use crate::cluster::ADMIN_KEYS;
use crate::history::Outcome;
use crate::network;

const PORT: u16 = 9879;
const TOKEN_LIFETIME: Duration = Duration::from_hours(12);

pub struct WebHdfs {
    /// This client only carries the requests. It signs none of them.
    http: S3Client,
    token: String,
}

/// Sends a request, and tells its outcome from the answer.
async fn outcome(client: &Client, what: &str, request: Request) -> Outcome {
    let Ok(response) = client.exchange(what, request).await else { return Outcome::Unknown };
    let answer: Value = serde_json::from_slice(&response.body).unwrap_or_default();
    match answer["RemoteException"]["exception"].as_str() {
        None if response.status == 200 && answer["boolean"] == false => Outcome::Refused,
        None if response.status == 200 => Outcome::Done,
        Some("FileNotFoundException" | "FileAlreadyExistsException") => Outcome::Refused,
        _ => panic!("{what}: {} {}", response.status, response.text()),
    }
}

impl WebHdfs {
    pub fn new(gateway: usize) -> Self {
        Self {
            http: S3Client::new(format!("http://{}:{PORT}", network::address(gateway)), "", ""),
            token: webhdfs_token::make(ADMIN_KEYS[0], ADMIN_KEYS[1], None, now_ms(), TOKEN_LIFETIME).unwrap(),
        }
    }

    fn request(&self, method: Method, operation: &str, bucket: &str, directory: &str) -> Request {
        let path = format!("v1/{bucket}/{}", directory.trim_end_matches('/'));
        self.http.request(method, "webhdfs", &path).anonymous().query("op", operation).query("delegation", &self.token)
    }

    /// Renames a directory, unless the target exists.
    pub async fn rename(&self, client: &Client, bucket: &str, source: &str, target: &str) -> Outcome {
        let destination = format!("/{bucket}/{}", target.trim_end_matches('/'));
        // Without `renameoptions`, a directory that exists would take the source in.
        let request = self.request(Method::PUT, "RENAME", bucket, source).query("renameoptions", "NONE");
        outcome(client, "WebHDFS RENAME", request.query("destination", destination)).await
    }

    pub async fn delete(&self, client: &Client, bucket: &str, directory: &str) -> Outcome {
        let request = self.request(Method::DELETE, "DELETE", bucket, directory).query("recursive", true);
        outcome(client, "WebHDFS DELETE", request).await
    }
}
