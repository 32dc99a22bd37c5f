//! Damages a node's files as a bad disk would. A file that the node removes meanwhile is skipped.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};

fn entries(dir: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The file that takes up the free space of a disk.
pub const FILLER: &str = "filler";

/// Leaves no free space on the filesystem of `dir`.
pub fn fill(dir: &Path) {
    let file = File::create(dir.join(FILLER)).unwrap();
    let mut length = 0;
    for step in [16 << 20, 256 << 10, 4096] {
        while fallocate(&file, FallocateFlags::empty(), length, step).is_ok() {
            length += step;
        }
    }
}

/// Flips one bit in each file, at a place that the seed picks.
fn flip_bits(files: impl Iterator<Item = PathBuf>, seed: u64) {
    for (path, seed) in files.zip(seed..) {
        let Ok(file) = File::options().read(true).write(true).open(path) else { continue };
        let at = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) % file.metadata().unwrap().len().max(1);
        let mut byte = [0];
        if file.read_exact_at(&mut byte, at).is_ok() {
            drop(file.write_all_at(&[byte[0] ^ 1 << (seed % 8)], at).and_then(|()| file.sync_data()));
        }
    }
}

pub fn flip_bits_in_containers(volume: &Path, seed: u64) {
    let files = |dir: PathBuf| ["data", "tree", "tombstones"].map(|file| dir.join(file));
    flip_bits(entries(volume.join("containers")).flat_map(files), seed);
}

pub fn flip_bits_in_raft_log(member: &Path, seed: u64) {
    flip_bits(entries(member.join("log")).filter(|path| path.extension().is_some_and(|it| it == "log")), seed);
}

pub fn cut_data_files(volume: &Path) {
    for dir in entries(volume.join("containers")) {
        drop(File::options().write(true).truncate(true).open(dir.join("data")).and_then(|file| file.sync_all()));
    }
}

/// Removes the whole index of a volume, or only the file that names its other files.
pub fn remove_index(volume: &Path, whole: bool) {
    drop(if whole { fs::remove_dir_all(volume.join("db")) } else { fs::remove_file(volume.join("db/CURRENT")) });
}
