//! A loop-mounted ext4 filesystem in place of a node's folder, which can fill up, hang and lose its power.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{getegid, geteuid};

use crate::LocalCluster;

/// A command that runs its arguments as root.
pub fn root_launcher() -> Command {
    let launcher: &[&str] = if geteuid().is_root() { &["env"] } else { &["sudo", "-n", "env"] };
    let mut command = Command::new(launcher[0]);
    command.args(&launcher[1..]);
    command
}

fn as_root(arguments: &[&dyn AsRef<OsStr>]) -> bool {
    root_launcher().args(arguments).status().unwrap().success()
}

/// An ext4 image that is mounted on a folder. Dropping it unmounts it.
pub struct Disk {
    image: PathBuf,
    pub mounted_on: PathBuf,
}

impl Disk {
    /// Makes a filesystem with a copy of the folder's contents, and mounts it on that folder.
    pub fn new(image: PathBuf, mounted_on: PathBuf, mebibytes: u64) -> Self {
        File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        let owner = format!("root_owner={}:{}", geteuid().as_raw(), getegid().as_raw());
        assert!(as_root(&[&"mkfs.ext4", &"-q", &"-m0", &"-b4096", &"-E", &owner, &"-d", &mounted_on, &image]));
        let disk = Self { image, mounted_on };
        disk.mount();
        disk
    }

    /// Moves a node's folder, or one volume such as `dn-0/volume-1`, onto a new disk of this size, and restarts the
    /// node.
    pub async fn under(cluster: &LocalCluster, folder: &str, mebibytes: u64) -> Self {
        let node = folder.split('/').next().unwrap();
        cluster.ozone(&["local", "stop", node]).await;
        let image = cluster.scratch().join(format!("{}.ext4", folder.replace('/', "-")));
        let folder = cluster.dir().join(folder);
        // Remove the ballast, because it is sized for the disk that the folder is leaving.
        for ballast in ["ballast", "volume-0/ballast"] {
            let _ = fs::remove_file(folder.join(ballast));
        }
        let disk = Self::new(image, folder, mebibytes);
        cluster.start_node(node).await;
        disk
    }

    pub fn mount(&self) {
        assert!(as_root(&[&"mount", &"-o", &"loop", &self.image, &self.mounted_on]), "mounting needs root, or sudo");
    }

    /// Simulates a power loss. Nothing more reaches the disk, not even the journal, and every access is an I/O error.
    pub fn cut_power(&self) {
        assert!(as_root(&[&"xfs_io", &"-x", &"-c", &"shutdown", &self.mounted_on]));
    }

    /// Unmounts the disk, and leaves the mount point empty.
    pub fn unmount(&self) {
        assert!(as_root(&[&"umount", &self.mounted_on]));
        fs::remove_dir_all(&self.mounted_on).and_then(|()| fs::create_dir(&self.mounted_on)).unwrap();
    }

    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    fn is_mounted(&self) -> bool {
        // After a power cut, even `stat` may fail on the mount point.
        let device = |path: PathBuf| fs::metadata(path).ok().map(|metadata| metadata.dev());
        device(self.mounted_on.clone()) != device(self.mounted_on.with_file_name(""))
    }

    /// Makes every write to the disk hang until the returned guard is dropped.
    pub fn freeze(&self) -> Frozen {
        assert!(self.is_mounted(), "freezing {} would freeze the disk beneath it", self.mounted_on.display());
        // A shell thaws the disk when its input closes, so the disk thaws even if this process is killed.
        let mut thaw = root_launcher();
        thaw.args(["setsid", "-w", "sh", "-c", r#"cat; fsfreeze --unfreeze "$0""#]).arg(&self.mounted_on);
        let frozen = Frozen(thaw.stdin(Stdio::piped()).spawn().unwrap());
        assert!(as_root(&[&"fsfreeze", &"--freeze", &self.mounted_on]));
        frozen
    }

    /// Flips a bit of these bytes in the disk image, bypassing the filesystem and its page cache.
    pub fn rot(&self, stored: &[u8]) {
        let image = fs::read(&self.image).unwrap();
        let at = image.windows(stored.len()).position(|window| window == stored).expect("not on this disk");
        File::options().write(true).open(&self.image).unwrap().write_all_at(&[stored[0] ^ 1], at as u64).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.is_mounted() {
            as_root(&[&"umount", &"--lazy", &self.mounted_on]);
        }
    }
}

/// Keeps a disk frozen until it is dropped.
pub struct Frozen(Child);

impl Drop for Frozen {
    fn drop(&mut self) {
        // `wait` closes the shell's input, which makes the shell thaw the disk.
        let _ = self.0.wait();
    }
}
