//! Rotates certificates and token keys without a restart. First every pod learns to accept the new one, then the new
//! one comes into use, and then the old one is dropped. Each step waits until every pod has loaded the previous step.

use k8s_openapi::jiff::Timestamp;
use ozone_core::authority::CertifiedKey;
use ozone_core::settings::Settings;
use ozone_core::tls::{TlsError, certificates, validity};
use ozone_core::token::TokenKeys;

use super::{Chores, ROTATING, Task};
use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::pods::PodView;
use crate::names::Role;
use crate::resources::OzoneCluster;
use crate::store::identity::{
    CERTIFICATE, GATEWAY_TOKEN, GENERATION, MASTER_KEY, PRIVATE_KEY, RECON_TOKEN, SecretData, TOKEN_KEY, TRUSTED,
};

pub const AUTHORITY_INVALID: &str = "AuthorityInvalid";

/// This entry of the identity Secret and the next two record the numbers of `spec.rotation` that have been acted on.
pub const ADMIN_KEY_ROTATED: &str = "admin-key-rotated";
const CERTIFICATES_ROTATED: &str = "certificates-rotated";
const TOKEN_KEY_ROTATED: &str = "token-key-rotated";
/// The latest generation of the secrets that every pod was seen to have loaded.
const GENERATION_IN_FORCE: &str = "generation-in-force";
/// The operator's own certificate authority. No pod mounts these two entries.
const AUTHORITY_CERTIFICATE: &str = "authority.crt";
const AUTHORITY_KEY: &str = "authority.key";
const NEXT_TOKEN_KEY: &str = "next-token-key";
/// When the old token key is dropped, in seconds since the Unix epoch.
const OLD_TOKEN_KEY_ENDS: &str = "old-token-key-ends";
/// The entries whose change starts a new generation, because pods mount them.
const MOUNTED_ENTRIES: [&str; 6] = [TRUSTED, CERTIFICATE, PRIVATE_KEY, TOKEN_KEY, GATEWAY_TOKEN, RECON_TOKEN];

/// The current generation of the secrets, if some pod may not have loaded it yet.
pub fn pending_generation(identity: &SecretData) -> Option<&String> {
    identity.get(GENERATION).filter(|generation| identity.get(GENERATION_IN_FORCE) != Some(*generation))
}

/// Whether a rotation waits for this pod to reload the Secret. It does not wait for a pod that is not running or is
/// lost, because such a pod reads the Secret when it comes back.
pub fn must_reload_secrets(pod: &PodView) -> bool {
    pod.node.is_some() && pod.stuck.is_none() && !pod.lost
}

/// Whether the certificate is past this percentage of its lifetime, or cannot be read.
fn is_past_percent_of_lifetime(certificate: &str, percent: i64, now: Timestamp) -> bool {
    !validity(certificate).is_ok_and(|(from, until)| now.as_second() < from + (until - from) * percent / 100)
}

impl Chores {
    pub(super) fn get(&self, key: &str) -> String {
        self.identity.get(key).cloned().unwrap_or_default()
    }

    pub(super) fn set(&mut self, key: &str, value: impl ToString) {
        self.identity.insert(key.to_owned(), value.to_string());
    }

    /// Whether the spec asks for a rotation, which it does if `number` is above the one recorded under `key`. If none
    /// is recorded yet, this records `number`, so a new cluster does not start with a rotation.
    pub(super) fn is_requested(&mut self, key: &str, number: u16) -> bool {
        let done = self.identity.entry(key.to_owned()).or_insert_with(|| number.to_string());
        done.parse().is_ok_and(|done: u16| number > done)
    }

    pub(super) fn rotate(&mut self, cluster: &OzoneCluster, observed: &ObservedCluster, now: Timestamp) {
        let before = self.identity.clone();
        let requested = cluster.spec.rotation;
        let settled = self.propagate_secrets(observed);
        if !cluster.spec.tls.enabled {
            self.identity.retain(|key, _| ![TRUSTED, CERTIFICATE, PRIVATE_KEY].contains(&key.as_str()));
        } else if let Err(error) = self.renew_certificates(cluster, observed, settled, now) {
            let source = cluster.spec.tls.ca_secret_name.clone().unwrap_or_else(|| cluster.names().identity_secret());
            self.wait(AUTHORITY_INVALID, format!("Cannot issue a certificate from the Secret {source}: {error}"));
        }
        self.renew_token_key(cluster, settled, now);
        if self.is_requested(ADMIN_KEY_ROTATED, requested.admin_key) {
            self.tasks.push(Task::RotateAdminKey(requested.admin_key));
            self.wait(ROTATING, "Replacing the admin's key");
        }
        self.keep_master_key(cluster, observed);
        // An entry that is only being added, as for a cluster of an earlier operator, starts no new generation.
        let has_new_master_key = before.get(MASTER_KEY).is_some_and(|keys| *keys != self.get(MASTER_KEY));
        if !before.contains_key(GENERATION) {
            [GENERATION, GENERATION_IN_FORCE].into_iter().for_each(|key| self.set(key, 1));
        } else if has_new_master_key || MOUNTED_ENTRIES.iter().any(|key| before.get(*key) != self.identity.get(*key)) {
            self.set(GENERATION, self.get(GENERATION).parse::<u64>().unwrap_or(0).saturating_add(1));
            self.wait(ROTATING, "Handing new keys or certificates to the pods");
        }
    }

    /// Prompts the pods that lag behind to reload the secrets. Returns whether every pod has the current generation.
    fn propagate_secrets(&mut self, observed: &ObservedCluster) -> bool {
        let Some(generation) = pending_generation(&self.identity).cloned() else { return true };
        let behind = observed
            .pods
            .iter()
            .filter(|pod| must_reload_secrets(pod) && observed.secrets_generations.get(&pod.name) != Some(&generation));
        let behind: Vec<_> = behind.collect();
        let unrefreshed = behind.iter().filter(|pod| pod.refreshed_generation.as_ref() != Some(&generation));
        self.tasks.extend(unrefreshed.map(|pod| Task::RefreshSecrets(pod.pod_name.clone(), generation.clone())));
        match behind.first() {
            Some(pod) => self.wait(ROTATING, format!("Waiting for {} to take up new keys or certificates", pod.name)),
            None => self.set(GENERATION_IN_FORCE, generation),
        }
        behind.is_empty()
    }

    fn renew_certificates(
        &mut self,
        cluster: &OzoneCluster,
        observed: &ObservedCluster,
        settled: bool,
        now: Timestamp,
    ) -> Result<(), TlsError> {
        let number = cluster.spec.rotation.certificates;
        let is_requested = self.is_requested(CERTIFICATES_ROTATED, number);
        let own = CertifiedKey { certificate: self.get(AUTHORITY_CERTIFICATE), key: self.get(AUTHORITY_KEY) };
        let is_own = cluster.spec.tls.ca_secret_name.is_none();
        let authority = match is_own {
            true if is_requested || is_past_percent_of_lifetime(&own.certificate, 80, now) => {
                CertifiedKey::new_authority()?
            }
            true => own,
            false => {
                observed.authority.clone().ok_or_else(|| TlsError::Unusable("the Secret does not exist".into()))?
            }
        };
        let current = self.get(CERTIFICATE);
        let trusted = certificates(&self.get(TRUSTED)).unwrap_or_default();
        let is_current = authority.has_issued(&current);
        let is_due = !is_current || is_requested || is_past_percent_of_lifetime(&current, 50, now);
        // The certificate is issued before anything changes, so that an authority that cannot issue is never trusted.
        let fresh = is_due.then(|| authority.issue(cluster.server_names())).transpose()?;
        let anchors = certificates(&authority.certificate)?;
        let authority_pem = format!("{}\n", authority.certificate.trim_start_matches('\u{feff}').trim());

        let is_trusted = trusted.contains(&anchors[0]);
        if !is_trusted {
            self.set(TRUSTED, self.get(TRUSTED) + &authority_pem);
        }
        match fresh {
            Some(fresh) if current.is_empty() || (is_trusted && (settled || is_current)) => {
                self.set(CERTIFICATE, fresh.certificate);
                self.set(PRIVATE_KEY, fresh.key);
            }
            None if is_trusted && settled => self.set(TRUSTED, authority_pem),
            _ => {}
        }
        if is_requested {
            self.set(CERTIFICATES_ROTATED, number);
        }
        self.identity.retain(|key, _| ![AUTHORITY_CERTIFICATE, AUTHORITY_KEY].contains(&key.as_str()));
        if is_own {
            self.set(AUTHORITY_CERTIFICATE, authority.certificate);
            self.set(AUTHORITY_KEY, authority.key);
        }
        Ok(())
    }

    /// Takes a rotation of the token key one step further. The `TOKEN_KEY` entry is a list of keys: the first one signs
    /// tokens, and any of them can verify a token.
    fn renew_token_key(&mut self, cluster: &OzoneCluster, settled: bool, now: Timestamp) {
        let Ok(keys) = TokenKeys::parse(&self.get(TOKEN_KEY)).map(|keys| keys.to_text()) else { return };
        let number = cluster.spec.rotation.token_key;
        let first = keys.split_inclusive('\n').next().unwrap_or_default();
        let is_requested = self.is_requested(TOKEN_KEY_ROTATED, number);
        if !settled {
            // `propagate_secrets` has already recorded which pod is awaited.
        } else if let Some(next) = self.identity.remove(NEXT_TOKEN_KEY) {
            self.set(TOKEN_KEY, next + first);
        } else if keys != first {
            // After this grace period every writer has renewed its leases, and has tokens signed with the new key.
            let grace = Settings::parse(&cluster.spec.settings_text()).unwrap_or_default().lease_duration / 2;
            let ends = self.get(OLD_TOKEN_KEY_ENDS).parse().unwrap_or(now.as_second() + grace.as_secs() as i64);
            self.set(OLD_TOKEN_KEY_ENDS, ends);
            self.wait(
                ROTATING,
                format!("The old token key is dropped {} s after the new one came into use", grace.as_secs()),
            );
            if now.as_second() >= ends {
                self.set(TOKEN_KEY, first);
                self.identity.remove(OLD_TOKEN_KEY_ENDS);
            }
        } else if is_requested {
            let next = TokenKeys::generate().to_text();
            self.set(TOKEN_KEY, format!("{first}{next}"));
            self.set(NEXT_TOKEN_KEY, next);
            self.set(TOKEN_KEY_ROTATED, number);
        }
        if let Ok(keys) = TokenKeys::parse(&self.get(TOKEN_KEY)) {
            self.set(GATEWAY_TOKEN, keys.standing_token(Role::Gateway.store_role()));
            self.set(RECON_TOKEN, keys.standing_token(Role::Recon.store_role()));
        }
    }
}
