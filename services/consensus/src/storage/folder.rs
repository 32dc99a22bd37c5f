//! Checks a member's folder as a whole, and sets the files of a damaged one aside.

use std::path::Path;
use std::{fs, io};

use ozone_core::disk::sync_dir;

use super::damage::Unusable;
use super::log::{self, LOG_DIR};
use super::state::{self, State};

/// Holds the files of a damaged folder. A folder with nothing but dot files counts as empty.
pub const SET_ASIDE: &str = ".damaged";
/// Left by a member that met an error in its storage. It makes the next start read the whole state.
pub const SUSPECT: &str = "suspect";
pub const IDENTITY: &str = "identity";

/// Gives whether the folder has a log.
pub fn inspect(root: &Path) -> Result<bool, Unusable> {
    let log_dir = root.join(LOG_DIR);
    let Some(log) = log::inspect(&log_dir).map_err(|error| error.within("the Raft log", &log_dir))? else {
        let gone = Unusable::Damaged(format!("the Raft log in {} is gone", log_dir.display()));
        return if State::exists_in(root)? { Err(gone) } else { Ok(false) };
    };
    let in_state = |error: Unusable| error.within("the state", root);
    let applied = state::inspect(root, root.join(SUSPECT).exists()).map_err(in_state)?;
    match log.purged {
        Some(purged) if applied.is_none_or(|applied| applied.index < purged.index) => {
            Err(in_state(Unusable::Damaged(format!("it lacks entry {}, which the log no longer has", purged.index))))
        }
        _ => Ok(true),
    }
}

/// The identity stays until the caller replaces it, so a crash leaves a folder that the next start judges anew.
pub fn set_aside(root: &Path) -> io::Result<()> {
    let aside = root.join(SET_ASIDE);
    if aside.exists() {
        fs::remove_dir_all(&aside)?;
    }
    fs::create_dir(&aside)?;
    let mut names = fs::read_dir(root)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| name.to_str().is_some_and(|name| name == LOG_DIR || State::owns(name)));
    // The log is first in this order. A state without its log is never taken for sound.
    names.sort();
    for name in names {
        fs::rename(root.join(&name), aside.join(&name))?;
        sync_dir(root)?;
    }
    fs::copy(root.join(IDENTITY), aside.join(IDENTITY))?;
    sync_dir(&aside)
}

/// If this fails, the next start only checks less.
pub fn mark_suspect(root: &Path) {
    let _ = fs::write(root.join(SUSPECT), "").and_then(|()| sync_dir(root));
}
