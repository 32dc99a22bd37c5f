//! The datanode's apparent version. It is stored on every volume, so that any one volume is enough to keep older
//! software from starting.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use ozone_core::disk::raise_version;
use ozone_core::version::{Feature, Version, actions_between};
use ozone_proto::{Reason, Refusal, Versions};
use parking_lot::Mutex;

use crate::replica::io_refusal;
use crate::volume::Volume;

/// A finalization action, which prepares a volume for a feature. It runs again after a crash. What it writes before the
/// version is raised must not disturb older software.
type Action = fn(&Volume) -> io::Result<()>;

const ACTIONS: &[(Feature, Action)] = &[];
/// How long a caller waits for a finalization, which then continues in the background. Without this limit, a hung disk
/// would stop the caller's heartbeats.
pub const FINALIZE_TIMEOUT: Duration = Duration::from_secs(2);

pub fn still_finalizing() -> Refusal {
    Reason::Unavailable.because("the datanode is still finalizing its volumes")
}

fn raise_volume(volume: &Volume, from: Version, to: Version) -> io::Result<()> {
    actions_between(ACTIONS, from, to).try_for_each(|action| action(volume))?;
    raise_version(volume.path(), to)?;
    volume.note_version(to);
    Ok(())
}

/// The version whose formats and features this datanode may use. Finalization raises it, up to the software's version.
pub struct ApparentVersion {
    software: Version,
    apparent: AtomicU32,
    raising: Mutex<()>,
}

impl ApparentVersion {
    /// Starts from the versions stored on the volumes, and raises all volumes to the highest. They can differ after a
    /// crash during a finalization, or if a volume is new.
    pub fn of(volumes: &[Arc<Volume>], stored: &[Version], software: Version) -> Self {
        let lowest = stored.iter().min().unwrap_or(&Version::FIRST);
        volumes.iter().for_each(|volume| volume.note_version(*lowest));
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

    /// Raises a volume to the current version. It may have missed a finalization while it was out of service.
    pub fn raise_reopened_volume(&self, volume: &Volume) -> io::Result<()> {
        let _guard = self.raising.lock();
        raise_volume(volume, Version::FIRST, self.get())
    }

    pub fn raise(&self, volumes: &[Arc<Volume>], to: Version) -> Result<(), Refusal> {
        let _guard = self.raising.try_lock_for(FINALIZE_TIMEOUT).ok_or_else(still_finalizing)?;
        if to > self.software {
            let why = format!("version {to} is asked for, and this datanode runs {}", self.software);
            return Err(Reason::Unsupported.because(why));
        }
        if to > self.get() {
            volumes.iter().try_for_each(|volume| raise_volume(volume, self.get(), to)).map_err(io_refusal)?;
            self.apparent.store(to.0, Ordering::Release);
            tracing::info!(version = %to, "finalized");
        }
        Ok(())
    }
}
