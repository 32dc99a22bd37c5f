//! A loop-mounted ext4 filesystem in place of a node's folder, which can fill up and lose its power.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{getegid, geteuid};

use crate::LocalCluster;

/// Its arguments are a command to run as root.
pub fn root_launcher() -> Command {
    let launcher: &[&str] = if geteuid().is_root() { &["env"] } else { &["sudo", "-n", "env"] };
    let mut command = Command::new(launcher[0]);
    command.args(&launcher[1..]);
    command
}

fn as_root(arguments: &[&dyn AsRef<OsStr>]) -> bool {
    root_launcher().args(arguments).status().unwrap().success()
}

pub struct Disk {
    image: PathBuf,
    pub mounted_on: PathBuf,
}

impl Disk {
    /// It starts with what the folder holds.
    pub fn new(image: PathBuf, mounted_on: PathBuf, mebibytes: u64) -> Self {
        File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        let owner = format!("root_owner={}:{}", geteuid().as_raw(), getegid().as_raw());
        assert!(as_root(&[&"mkfs.ext4", &"-q", &"-m0", &"-b4096", &"-E", &owner, &"-d", &mounted_on, &image]));
        let disk = Self { image, mounted_on };
        disk.mount();
        disk
    }

    /// Moves a node, with what it has stored, onto a disk of this size.
    pub async fn under(cluster: &LocalCluster, node: &str, mebibytes: u64) -> Self {
        cluster.ozone(&["local", "stop", node]).await;
        let folder = cluster.dir().join(node);
        // The ballast is sized for the disk that the folder is on now.
        let _ = fs::remove_file(folder.join("volume-0/ballast"));
        let disk = Self::new(cluster.scratch().join(format!("{node}.ext4")), folder, mebibytes);
        cluster.start_node(node).await;
        disk
    }

    fn mount(&self) {
        assert!(as_root(&[&"mount", &"-o", &"loop", &self.image, &self.mounted_on]), "mounting needs root, or sudo");
    }

    /// From now on nothing reaches the disk, not even the journal, and every use of it is an I/O error.
    pub fn cut_power(&self) {
        assert!(as_root(&[&"xfs_io", &"-x", &"-c", &"shutdown", &self.mounted_on]));
    }

    pub fn remount(&self) {
        assert!(as_root(&[&"umount", &self.mounted_on]));
        self.mount();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        as_root(&[&"umount", &"--lazy", &self.mounted_on]);
    }
}
