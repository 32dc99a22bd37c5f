//! What uploads and downloads share: their flags, and the limit on the requests that move bytes.

use bytesize::ByteSize;
use ozone_core::limits::{GIB, MAX_PARTS, MIN_PART_BYTES};
use tokio::sync::Semaphore;

use super::report::Report;
use super::store::Store;

/// How many bytes are read from a file, or written to it, at a time.
pub const PIECE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct TransferArgs {
    /// How many files or parts move at once.
    #[arg(short, long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=128))]
    jobs: u16,
    /// A larger file moves in parts of this size, from 5MiB to 1GiB.
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = parse_part_size)]
    part_size: u64,
    /// Show no progress bar.
    #[arg(short, long)]
    pub quiet: bool,
    /// Accepted as by `cp`. A directory is always copied with all that is in it.
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
}

fn parse_part_size(text: &str) -> Result<u64, &'static str> {
    let bytes = text.parse::<ByteSize>().ok().map(|size| size.0);
    bytes.filter(|bytes| (MIN_PART_BYTES..=GIB).contains(bytes)).ok_or("it must be a size from 5MiB to 1GiB")
}

pub struct Transfers<'a> {
    pub store: &'a Store,
    pub report: &'a Report,
    pub jobs: usize,
    pub part_bytes: u64,
    /// Each request that moves bytes holds a permit, so the parts of many files stay within `jobs` together.
    pub permits: Semaphore,
}

impl<'a> Transfers<'a> {
    pub fn new(store: &'a Store, report: &'a Report, args: &TransferArgs) -> Self {
        let jobs = usize::from(args.jobs);
        Self { store, report, jobs, part_bytes: args.part_size, permits: Semaphore::new(jobs) }
    }

    /// Makes transfers that move one object at a time, in one request.
    pub fn in_order(store: &'a Store, report: &'a Report) -> Self {
        Self { store, report, jobs: 1, part_bytes: u64::MAX, permits: Semaphore::new(1) }
    }

    /// Cuts a file into the ranges of its parts, which grow if there would be too many.
    pub fn ranges(&self, size: u64) -> impl Iterator<Item = std::ops::Range<u64>> + use<> {
        let step = self.part_bytes.max(size.div_ceil(MAX_PARTS.into()));
        (0..size.div_ceil(step)).map(move |index| index * step..size.min((index + 1).saturating_mul(step)))
    }
}
