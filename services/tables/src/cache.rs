//! The block cache, and its size. All databases of a process share it, so that memory does not grow with their number.

use std::path::Path;
use std::sync::LazyLock;

use rocksdb::{Cache, LruCacheOptions};

const SMALLEST_BYTES: u64 = 32 << 20;
const LARGEST_BYTES: u64 = 4 << 30;
/// The cache takes one part in this many of a limit on the process's memory.
const PARTS_OF_LIMIT: u64 = 8;
/// It takes less of the machine's memory, which other processes and the page cache need too.
const PARTS_OF_MACHINE: u64 = 32;
/// The cache has 8 shards. RocksDB's default of 64 would leave each too small for the filter of a file that an older
/// release wrote, and each lookup would read that filter again.
const SHARD_BITS: i32 = 3;

pub(crate) static CACHE: LazyLock<Cache> = LazyLock::new(|| {
    let mut options = LruCacheOptions::default();
    options.set_capacity(SMALLEST_BYTES as usize);
    options.set_num_shard_bits(SHARD_BITS);
    Cache::new_lru_cache_opts(&options)
});

/// Sets the size of the block cache, and returns it. Zero stands for a share of the memory that the process may use.
/// The cache takes memory only as blocks are read.
pub fn size_cache(bytes: u64) -> u64 {
    let bytes = if bytes == 0 { default_size(|path| std::fs::read_to_string(path).ok()) } else { bytes };
    CACHE.clone().set_capacity(usize::try_from(bytes).unwrap_or(usize::MAX));
    bytes
}

fn default_size(read: impl Fn(&Path) -> Option<String>) -> u64 {
    let number_after = |file: &str, label: &str| -> Option<u64> {
        let text = read(Path::new(file))?;
        text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
    };
    let own_limits = ["Max data size", "Max address space"].map(|label| number_after("/proc/self/limits", label));
    let limit = own_limits.into_iter().flatten().chain(cgroup_limit(&read)).min();
    let machine = number_after("/proc/meminfo", "MemTotal:").map_or(0, |kibibytes| kibibytes.saturating_mul(1024));
    // Version 1 of cgroups writes a huge number where there is no limit.
    let share = limit.filter(|limit| *limit <= machine).map_or(machine / PARTS_OF_MACHINE, |it| it / PARTS_OF_LIMIT);
    share.clamp(SMALLEST_BYTES, LARGEST_BYTES)
}

/// The lowest memory limit of the process's cgroup and of those above it.
fn cgroup_limit(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let memberships = read(Path::new("/proc/self/cgroup"))?;
    let limit_of = |membership: &str| {
        let (mount, file, group) = match membership.split_once(':')?.1.split_once(":/")? {
            ("", group) => ("/sys/fs/cgroup", "memory.max", group),
            ("memory", group) => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => return None,
        };
        let files = Path::new(group).ancestors().map(|group| Path::new(mount).join(group).join(file));
        files.filter_map(|file| read(&file)?.trim().parse::<u64>().ok()).min()
    };
    memberships.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_size_follows_the_lowest_limit_or_else_the_machine() {
        let in_pod = ("/proc/self/cgroup", "0::/pods/om\n");
        let in_version_1 = ("/proc/self/cgroup", "5:cpu:/other\n4:memory:/om\n");
        let own_limit = ("/sys/fs/cgroup/pods/om/memory.max", "4294967296\n");
        let version_1_file = "/sys/fs/cgroup/memory/memory.limit_in_bytes";
        let ulimit = "Max data size   268435456   268435456   bytes\nMax address space   unlimited   unlimited   bytes";
        let cases: [(&[(&str, &str)], u64); 8] = [
            (&[in_pod, ("/sys/fs/cgroup/pods/om/memory.max", "max\n")], 512),
            (&[in_pod, ("/sys/fs/cgroup/pods/om/memory.max", "1073741824\n")], 128),
            (&[in_pod, own_limit, ("/sys/fs/cgroup/pods/memory.max", "2147483648\n")], 256),
            (&[in_pod, own_limit, ("/proc/self/limits", ulimit)], 32),
            (&[in_version_1, (version_1_file, "1073741824\n")], 128),
            (&[in_version_1, (version_1_file, "9223372036854771712\n")], 512),
            (&[("/proc/meminfo", "MemTotal: 1073741824 kB\n")], 4096),
            (&[("/proc/meminfo", "")], 32),
        ];
        for (files, mebibytes) in cases {
            let read = |path: &Path| {
                let mut files = files.iter().chain(&[("/proc/meminfo", "MemTotal:       16777216 kB\n")]);
                files.find(|(name, _)| Path::new(name) == path).map(|(_, text)| (*text).to_owned())
            };
            assert_eq!(default_size(read), mebibytes << 20, "{files:?}");
        }
    }
}
