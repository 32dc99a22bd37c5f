//! Gives a local cluster's nodes wall clocks that can jump, under libfaketime.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::{LocalCluster, ozone_binary};

impl LocalCluster {
    /// Starts the node again, with a clock that [`Self::set_clock`] moves.
    pub async fn fake_clock(&self, node: &str) {
        let library = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        assert!(Path::new(&library).exists(), "libfaketime is not installed; `make test` installs it");
        self.set_clock(node, 0);
        let script = self.scratch().join(format!("{node}.sh"));
        let text = format!(
            "#!/bin/sh\nexport LD_PRELOAD={library} FAKETIME_TIMESTAMP_FILE='{}' FAKETIME_CACHE_DURATION=1\n\
             export FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_FORCE_MONOTONIC_FIX=0 NO_FAKE_STAT=1\nexec '{}' \"$@\"\n",
            script.with_extension("clock").display(),
            ozone_binary().display()
        );
        fs::write(&script, text).unwrap();
        fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
        self.ozone(&["local", "stop", node]).await;
        self.ozone(&["local", "start", node, "--binary", script.to_str().unwrap()]).await;
    }

    /// Offsets the node's clock by this many seconds. The node sees that within a second.
    pub fn set_clock(&self, node: &str, seconds: i64) {
        let file = self.scratch().join(format!("{node}.clock"));
        ozone_core::disk::write_atomically(&file, format!("{seconds:+}\n").as_bytes()).unwrap();
    }
}
