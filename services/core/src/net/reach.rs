//! The route `GET /reach/ADDRESS,...`, which tests whether this process can connect to other nodes now. A rollout waits
//! until it can.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::credential::Credential;
use super::dial::Dialer;

pub const MAX_REACH_ADDRESSES: usize = 32;
const MAX_REQUESTS: usize = 4;

/// The outcome of one attempt. The route's answer is a JSON object with one of these for each address.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    /// The node answered at this IP address.
    Ip(IpAddr),
    Error(String),
}

pub fn reach_route(credential: Credential) -> Router {
    Router::new()
        .route("/reach/{addresses}", get(answer))
        .with_state((credential, Arc::new(Semaphore::new(MAX_REQUESTS))))
}

async fn answer(
    State((credential, requests)): State<(Credential, Arc<Semaphore>)>,
    Path(addresses): Path<String>,
) -> Result<impl IntoResponse, (StatusCode, String)> {
    if addresses.split(',').count() > MAX_REACH_ADDRESSES {
        return Err((StatusCode::BAD_REQUEST, format!("ask about at most {MAX_REACH_ADDRESSES} addresses\n")));
    }
    let Ok(_permit) = requests.try_acquire() else {
        return Err((StatusCode::TOO_MANY_REQUESTS, format!("{MAX_REQUESTS} such requests are running already\n")));
    };
    let attempts = addresses.split(',').map(async |address| (address, attempt(&credential, address).await));
    let outcomes = BTreeMap::from_iter(join_all(attempts).await);
    Ok(([(header::CONTENT_TYPE, "application/json")], serde_json::json!(outcomes).to_string()))
}

async fn attempt(credential: &Credential, address: &str) -> Reach {
    // The route needs no token, so it must not let its caller aim this process at any other host.
    if credential.addresses().get(address).is_none() {
        return Reach::Error("SCM has given no IP address for that node".to_owned());
    }
    match Dialer::to(credential.clone(), address).dial().await {
        Ok(connection) => Reach::Ip(connection.peer()),
        Err(error) => Reach::Error(error.to_string()),
    }
}
