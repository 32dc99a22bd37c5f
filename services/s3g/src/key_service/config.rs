//! Where the key service is, and which names its keys may have.

use std::path::PathBuf;

use anyhow::{Context, ensure};

pub const MAX_KEY_NAME_BYTES: usize = 128;

/// How to reach the transit engine of Vault or OpenBao.
#[derive(Clone, Debug)]
pub struct KeyServiceConfig {
    /// `https://HOST[:PORT]`. Keys travel in the answers, so plain HTTP is allowed only on the loopback interface.
    pub address: String,
    /// The path at which the transit engine is mounted.
    pub mount: String,
    pub namespace: Option<String>,
    /// This file and the next are read for each call, so a replaced one is used at once.
    pub token_file: PathBuf,
    /// The authorities to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The key for the requests and buckets that name none.
    pub default_key: Option<String>,
}

/// Whether the transit engine allows this name for a key. Such a name cannot change the path of a call.
pub fn is_key_name(name: &str) -> bool {
    let is_word = |sign: char| sign.is_ascii_alphanumeric() || sign == '_';
    name.len() <= MAX_KEY_NAME_BYTES
        && name.starts_with(is_word)
        && name.ends_with(is_word)
        && name.chars().all(|sign| is_word(sign) || sign == '-' || sign == '.')
}

impl KeyServiceConfig {
    pub(super) fn check(&self) -> anyhow::Result<()> {
        // The address is not quoted in this case, because it would show a password.
        ensure!(!self.address.contains('@'), "the key service's address must not have a user or a password");
        let uri = ozone_oidc::fetchable(&self.address).context("the key service's address cannot be used")?;
        ensure!(uri.path() == "/" && uri.query().is_none(), "the key service's address must not have a path");
        let is_path = |path: &str| path.trim_matches('/').split('/').all(is_key_name);
        ensure!(is_path(&self.mount), "the key service's mount must be a path such as transit, not `{}`", self.mount);
        if let Some(namespace) = &self.namespace {
            ensure!(is_path(namespace), "the key service's namespace must be a path such as team/a, not `{namespace}`");
        }
        if let Some(name) = &self.default_key {
            ensure!(is_key_name(name), "the key service's default key cannot have the name `{name}`");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_name_cannot_reach_another_path() {
        for name in ["a", "team-a.logs_2", "01234567-89ab-cdef-0123-456789abcdef"] {
            assert!(is_key_name(name), "{name}");
        }
        for name in ["", ".", "..", "a/b", "a%2fb", "a?b", "a b", "-a", "é", "arn:aws:kms:a", &"a".repeat(129)] {
            assert!(!is_key_name(name), "{name}");
        }
    }

    #[test]
    fn a_faulty_configuration_is_named() {
        let config = |address: &str, mount: &str| KeyServiceConfig {
            address: address.to_owned(),
            mount: mount.to_owned(),
            namespace: None,
            token_file: PathBuf::new(),
            ca_file: None,
            default_key: None,
        };
        config("https://vault.example:8200/", "/team/transit/").check().unwrap();
        config("http://127.0.0.1:8200", "transit").check().unwrap();
        for (config, named) in [
            (config("http://vault.example:8200", "transit"), "address cannot be used"),
            (config("https://me:secret@vault.example", "transit"), "a user or a password"),
            (config("https://vault.example/v1", "transit"), "a path"),
            (config("https://vault.example", "../sys"), "mount"),
        ] {
            let error = format!("{:#}", config.check().unwrap_err());
            assert!(error.contains(named) && !error.contains("secret"), "{error}");
        }
    }
}
