//! Keeps a process's address book current, and tells SCM where the process itself is.

use std::collections::HashMap;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use ozone_core::members::Members;
use ozone_core::token::Credential;
use ozone_core::transport::{Channels, with_timeout};
use ozone_proto::addresses_client::AddressesClient;
use ozone_proto::{AddressCursor, AddressExchange, Refusal};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tonic::transport::Channel;

/// How often the process asks SCM for changed addresses.
const ROUND: Duration = Duration::from_secs(1);
/// The shorter polling interval that is used while an SCM does not answer.
const EAGER_ROUND: Duration = Duration::from_millis(500);
/// The first polling interval after a start. It grows up to `EAGER_ROUND`, and is short because the SCMs may be
/// starting too.
const FIRST_ROUND: Duration = Duration::from_millis(20);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Exchanges addresses with the SCMs on behalf of one process.
struct AddressPoller {
    credential: Credential,
    channels: Channels,
    /// How far each SCM's book has been read, by the address that was called.
    cursors: Mutex<HashMap<String, AddressCursor>>,
}

/// Keeps the credential's address book current, and never returns. `seed` is an extra `HOST:PORT` that reaches any one
/// of the SCMs. It is tried while an SCM does not answer, because DNS may have an outdated IP address for that SCM's
/// name.
///
/// While all SCMs answer, each round of polling calls only one of them. That is enough because the SCMs run this loop
/// too, and so pass addresses on to each other.
pub fn follow_addresses(credential: Credential, scm: Members, seed: Option<String>) -> BoxFuture<'static, ()> {
    let poller = AddressPoller { channels: credential.channels(), credential, cursors: Mutex::default() };
    async move {
        let mut all_answer = false;
        for round in (0..u32::MAX).cycle() {
            let started = Instant::now();
            let peers = scm.peers();
            all_answer = all_answer && poller.ask(&peers[round as usize % peers.len()].address).await;
            if !all_answer {
                let (answers, ()) = tokio::join!(
                    join_all(peers.iter().map(|peer| poller.ask(&peer.address))),
                    poller.ask_seed(seed.as_deref(), &peers[0].address),
                );
                all_answer = answers.into_iter().all(|answered| answered);
            }
            let length = if all_answer { ROUND } else { EAGER_ROUND.min(FIRST_ROUND.saturating_mul(round + 1)) };
            sleep_until(started + length).await;
        }
    }
    .boxed()
}

impl AddressPoller {
    /// Returns whether the SCM answered.
    async fn ask(&self, address: &str) -> bool {
        self.exchange(address, self.channels.to(address)).await
    }

    /// Asks whichever SCM the seed leads to. Each call opens a new connection, so it may reach a different SCM.
    async fn ask_seed(&self, seed: Option<&str>, certified_as: &str) {
        if let Some(seed) = seed {
            self.exchange(seed, self.channels.via(seed, certified_as)).await;
        }
    }

    async fn exchange(&self, address: &str, channel: Result<Channel, Refusal>) -> bool {
        let book = self.credential.addresses();
        let message =
            AddressExchange { own: book.own_for_exchange(), after: self.cursors.lock().get(address).copied() };
        let call = async {
            with_timeout(CALL_TIMEOUT, AddressesClient::new(channel?).exchange(self.credential.request(message))).await
        };
        match call.await {
            Ok(page) => {
                book.merge(&page);
                self.cursors.lock().extend(page.next.map(|next| (address.to_owned(), next)));
                true
            }
            Err(refusal) => {
                tracing::debug!(address, %refusal, "cannot exchange addresses with an SCM");
                false
            }
        }
    }
}
