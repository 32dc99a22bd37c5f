//! The unwrapped cluster keys, and the form in which each kind of key is stored.
//!
//! Every wrapped value is bound to its purpose and its place, so one that is moved to another row does not unwrap.

use ozone_cipher::{CipherError, SecretKey, Zeroizing};
use ozone_core::master_key::MasterKey;
use ozone_proto::{ClusterKeyRow, EncryptedRun, Reason, Refusal, WrappedSecret};

/// The cluster keys, in the order of their numbers, which start at 1.
#[derive(Default)]
pub struct ClusterKeys(Vec<SecretKey>);

fn place_of_cluster_key(number: u32) -> Vec<u8> {
    [&b"cluster key\0"[..], &number.to_be_bytes()].concat()
}

/// A copy shares a data key with its source, so the key is bound to its run and not to an object's name.
fn place_of_data_key(run: &EncryptedRun) -> Vec<u8> {
    [&b"data key\0"[..], &run.length.to_be_bytes()].concat()
}

fn place_of_secret_key(access_key: &str) -> Vec<u8> {
    [b"secret key\0", access_key.as_bytes()].concat()
}

fn failed(action: &'static str) -> impl Fn(CipherError) -> Refusal {
    move |error| Reason::Internal.because(format!("cannot {action}: {error}"))
}

impl ClusterKeys {
    pub fn unwrap_all(master_key: &MasterKey, rows: &[ClusterKeyRow]) -> Result<Self, Refusal> {
        let unwrap = || -> Result<Vec<_>, CipherError> {
            let master_key = SecretKey::from_bytes(master_key.secret())?;
            let numbered = (1..).zip(rows);
            numbered
                .map(|(number, row)| master_key.unwrap_key(&row.wrapped_key, &place_of_cluster_key(number)))
                .collect()
        };
        unwrap().map(Self).map_err(failed("unwrap a cluster key"))
    }

    /// Makes one more cluster key, and wraps it and all the others under this master key.
    pub fn wrap_all_and_one_more(&self, master_key: &MasterKey) -> Result<Vec<Vec<u8>>, Refusal> {
        let wrap = || -> Result<_, CipherError> {
            let master_key = SecretKey::from_bytes(master_key.secret())?;
            let new = SecretKey::generate()?;
            let numbered = (1..).zip(self.0.iter().chain([&new]));
            numbered.map(|(number, key)| master_key.wrap(key.as_bytes(), &place_of_cluster_key(number))).collect()
        };
        wrap().map_err(failed("wrap a cluster key"))
    }

    /// How many keys there are, which is also the number of the newest.
    pub fn count(&self) -> u32 {
        self.0.len() as u32
    }

    fn numbered(&self, number: u32) -> Result<&SecretKey, Refusal> {
        let key = (number as usize).checked_sub(1).and_then(|position| self.0.get(position));
        key.ok_or_else(|| Reason::Internal.because(format!("there is no cluster key {number}")))
    }

    /// Replaces the run's key with its wrapped form, and wipes the plain one.
    pub fn wrap_run(&self, run: &mut EncryptedRun) -> Result<(), Refusal> {
        let plain = Zeroizing::new(std::mem::take(&mut run.key));
        let wrapped = self.numbered(self.count())?.wrap(&plain, &place_of_data_key(run));
        run.key = wrapped.map_err(failed("wrap a data key"))?;
        run.wrapped_by = self.count();
        Ok(())
    }

    pub fn unwrap_run(&self, run: &mut EncryptedRun) -> Result<(), Refusal> {
        let plain = self.numbered(run.wrapped_by)?.unwrap_secret(&run.key, &place_of_data_key(run));
        run.key = std::mem::take(&mut *plain.map_err(failed("unwrap a data key"))?);
        run.wrapped_by = 0;
        Ok(())
    }

    pub fn wrap_secret(&self, access_key: &str, secret: &str) -> Result<WrappedSecret, Refusal> {
        let wrapped = self.numbered(self.count())?.wrap(secret.as_bytes(), &place_of_secret_key(access_key));
        Ok(WrappedSecret { wrapped: wrapped.map_err(failed("wrap a secret key"))?, wrapped_by: self.count() })
    }

    pub fn unwrap_secret(&self, access_key: &str, secret: &WrappedSecret) -> Result<String, Refusal> {
        let plain = self.numbered(secret.wrapped_by)?.unwrap_secret(&secret.wrapped, &place_of_secret_key(access_key));
        let plain = plain.map_err(failed("unwrap a secret key"))?;
        let text = str::from_utf8(&plain).map_err(|_| Reason::Internal.because("a stored secret key is not text"))?;
        Ok(text.to_owned())
    }
}
