//! Leader election on a Lease. Each process measures time on its own clock only, so clocks need not agree.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// A standby takes over a Lease that has not changed for this long.
const LEASE_SECONDS: u16 = 15;
/// A leader that cannot renew for this long stops leading, which is well before a standby takes over.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const CALL_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PERIOD: Duration = Duration::from_secs(2);

/// This process's part in the leader election.
pub struct Election {
    leases: Api<Lease>,
    lease: String,
    candidate: String,
    /// The Lease's latest resource version, and when it was first seen.
    seen: (Option<String>, Instant),
    /// When the latest successful claim or renewal started.
    claimed_at: Instant,
}

fn may_claim(holder: Option<&str>, candidate: &str, unchanged_for: Duration) -> bool {
    match holder {
        None | Some("") => true,
        Some(holder) => holder == candidate || unchanged_for >= Duration::from_secs(LEASE_SECONDS.into()),
    }
}

impl Election {
    pub fn new(client: Client, lease: String, candidate: String) -> Self {
        let now = Instant::now();
        Self { leases: Api::default_namespaced(client), lease, candidate, seen: (None, now), claimed_at: now }
    }

    /// Returns once this process leads.
    pub async fn win(&mut self) {
        while !self.try_claim().await {
            sleep(RETRY_PERIOD).await;
        }
    }

    /// Renews the Lease, and returns once this process can no longer be sure that it leads.
    pub async fn hold(&mut self) {
        loop {
            sleep(RETRY_PERIOD).await;
            if timeout_at(self.claimed_at + RENEW_DEADLINE, self.win()).await.is_err() {
                return;
            }
        }
    }

    /// Releases the Lease, so that a standby does not have to wait for it to expire.
    pub async fn resign(self) {
        let release = async {
            let mut lease = self.leases.get(&self.lease).await?;
            if lease.spec.get_or_insert_default().holder_identity.take_if(|holder| *holder == self.candidate).is_some()
            {
                self.leases.replace(&self.lease, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(CALL_TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!(lease = self.lease, "could not free the Lease; it runs out in {LEASE_SECONDS} s");
        }
    }

    async fn try_claim(&mut self) -> bool {
        let begun = Instant::now();
        match timeout(CALL_TIMEOUT, self.claim()).await {
            Ok(Ok(true)) => {
                self.claimed_at = begun;
                return true;
            }
            Ok(Ok(false)) => {}
            Ok(Err(kube::Error::Api(status))) if status.is_conflict() || status.is_already_exists() => {}
            Ok(Err(error)) => tracing::warn!(lease = self.lease, %error, "cannot claim the Lease"),
            Err(_) => tracing::warn!(lease = self.lease, "the API server did not answer a claim of the Lease"),
        }
        false
    }

    /// Takes or renews the Lease, and returns whether this process holds it. The write carries the resource version
    /// that was read, so only one of two competing candidates succeeds.
    async fn claim(&mut self) -> kube::Result<bool> {
        let mut lease = self.leases.get_opt(&self.lease).await?.unwrap_or_else(|| Lease {
            metadata: ObjectMeta { name: Some(self.lease.clone()), ..ObjectMeta::default() },
            spec: None,
        });
        let version = lease.resource_version();
        if self.seen.0 != version {
            self.seen = (version.clone(), Instant::now());
        }
        let spec = lease.spec.get_or_insert_default();
        if !may_claim(spec.holder_identity.as_deref(), &self.candidate, self.seen.1.elapsed()) {
            return Ok(false);
        }
        let now = Some(MicroTime(Timestamp::now()));
        if spec.holder_identity.as_ref() != Some(&self.candidate) {
            spec.holder_identity = Some(self.candidate.clone());
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = now;
        spec.lease_duration_seconds = Some(LEASE_SECONDS.into());
        match version {
            Some(_) => self.leases.replace(&self.lease, &PostParams::default(), &lease).await?,
            None => self.leases.create(&PostParams::default(), &lease).await?,
        };
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rival_takes_the_lease_only_after_its_holder_must_have_given_up() {
        assert!(may_claim(None, "b", Duration::ZERO));
        assert!(may_claim(Some("b"), "b", Duration::ZERO));
        assert!(!may_claim(Some("a"), "b", RENEW_DEADLINE + RETRY_PERIOD));
        assert!(may_claim(Some("a"), "b", Duration::from_secs(15)));
    }
}
