//! The datanode's apparent version. It is stored on every volume, so that any one of them stops earlier software.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use ozone_core::disk::raise_version;
use ozone_core::version::{Feature, Version, actions_between};
use ozone_proto::{Reason, Refusal, Versions};
use parking_lot::Mutex;

use crate::replica::refusal;
use crate::volume::Volume;

/// Readies a volume for a feature. It runs again after a crash, and what it writes before the version is raised must
/// not disturb earlier software.
type Action = fn(&Volume) -> io::Result<()>;

const ACTIONS: &[(Feature, Action)] = &[];
/// How long a caller waits for a finalization. It goes on without the caller, whose heartbeats a hung disk must not stop.
pub const RAISE_WAIT: Duration = Duration::from_secs(2);

pub fn still_raising() -> Refusal {
    Reason::Unavailable.because("the datanode is still finalizing its volumes")
}

fn raise_volume(volume: &Volume, from: Version, to: Version) -> io::Result<()> {
    actions_between(ACTIONS, from, to).try_for_each(|action| action(volume))?;
    raise_version(volume.path(), to)
}

pub struct ApparentVersion {
    software: Version,
    apparent: AtomicU32,
    raising: Mutex<()>,
}

impl ApparentVersion {
    /// The volumes differ after a crash in a finalization, or if one is new. They are brought up to the highest.
    pub fn of(volumes: &[Arc<Volume>], stored: &[Version], software: Version) -> Self {
        let lowest = stored.iter().min().unwrap_or(&Version::FIRST);
        let version = Self { software, apparent: lowest.0.into(), raising: Mutex::default() };
        if let Err(refusal) = version.raise(volumes, *stored.iter().max().unwrap_or(lowest)) {
            tracing::warn!(%refusal, "cannot finalize every volume now; SCM will ask again");
        }
        version
    }

    pub fn get(&self) -> Version {
        Version(self.apparent.load(Ordering::Acquire))
    }

    pub fn reported(&self) -> Versions {
        self.software.acting_as(self.get())
    }

    /// Brings up a volume that was out of service, and so may have missed a finalization.
    pub fn catch_up(&self, volume: &Volume) -> io::Result<()> {
        let _alone = self.raising.lock();
        raise_volume(volume, Version::FIRST, self.get())
    }

    pub fn raise(&self, volumes: &[Arc<Volume>], to: Version) -> Result<(), Refusal> {
        let _alone = self.raising.try_lock_for(RAISE_WAIT).ok_or_else(still_raising)?;
        if to > self.software {
            let why = format!("version {to} is asked for, and this datanode runs {}", self.software);
            return Err(Reason::Unsupported.because(why));
        }
        if to > self.get() {
            volumes.iter().try_for_each(|volume| raise_volume(volume, self.get(), to)).map_err(refusal)?;
            self.apparent.store(to.0, Ordering::Release);
            tracing::info!(version = %to, "finalized");
        }
        Ok(())
    }
}
