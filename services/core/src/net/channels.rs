//! The pool of gRPC channels to other nodes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use ozone_proto::Refusal;
use tonic::transport::Channel;

use super::credential::Credential;
use super::dial::{Dialer, channel};
use super::direct::DirectChannel;

const MAX_CHANNELS: usize = 8192;

/// A pool with one channel for each address. Clones share it.
#[derive(Clone)]
pub struct Channels {
    known: Arc<Mutex<HashMap<String, (Channel, DirectChannel)>>>,
    credential: Credential,
}

impl Channels {
    pub(crate) fn new(credential: Credential) -> Self {
        Self { known: Arc::default(), credential }
    }

    pub fn to(&self, address: &str) -> Result<Channel, Refusal> {
        self.pick(address, |(http2, _)| http2.clone())
    }

    /// A cheaper channel for the unary calls that are made for each S3 request.
    pub fn direct(&self, address: &str) -> Result<DirectChannel, Refusal> {
        self.pick(address, |(_, direct)| direct.clone())
    }

    fn pick<T>(&self, address: &str, pick: impl Fn(&(Channel, DirectChannel)) -> T) -> Result<T, Refusal> {
        let mut channels = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = channels.get(address) {
            return Ok(pick(known));
        }
        if channels.len() >= MAX_CHANNELS {
            channels.clear();
        }
        let dialer = Dialer::to(self.credential.clone(), address);
        let http2 = channel(dialer.clone())?;
        let direct = DirectChannel::new(dialer, http2.clone());
        Ok(pick(channels.entry(address.to_owned()).or_insert((http2, direct))))
    }

    /// Creates a channel that connects to the address `via`. The server there must have a certificate for the host of
    /// `certified_as`.
    pub fn via(&self, via: &str, certified_as: &str) -> Result<Channel, Refusal> {
        channel(Dialer::to(self.credential.clone(), certified_as).via(via))
    }
}

impl Credential {
    pub fn channels(&self) -> Channels {
        Channels::new(self.clone())
    }
}
