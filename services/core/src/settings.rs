//! The settings that an admin may change, with their defaults and bounds. Every role takes the same list.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use ozone_proto::{EncryptionKind, ErasureCode};

use crate::audit::Coverage;
use crate::limits::{GIB, KIB, MIB};
use crate::telemetry::CollectorUrl;

const MAX_TEXT_BYTES: usize = 64 << 10;
const HOUR: Duration = Duration::from_secs(3600);
const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    #[error("the setting `{0}` is not of the form NAME=VALUE")]
    NoValue(String),
    #[error("there is no setting `{0}`; the settings are {names}", names = Settings::NAMES.join(", "))]
    Unknown(String),
    #[error("the setting {name} cannot be `{value}`: it takes {expected}")]
    BadValue { name: &'static str, value: String, expected: String },
    #[error("scm.dead-after must be at least three times datanode.heartbeat-interval")]
    DeadTooSoon,
    #[error("the settings take more than {MAX_TEXT_BYTES} bytes")]
    TooLong,
}

/// A parser for each kind of value. Each error says what was expected.
mod read {
    use super::{CollectorUrl, Coverage, Duration, EncryptionKind, ErasureCode, IpAddr, IpNet, RangeInclusive};

    pub fn size(text: &str, range: RangeInclusive<u64>) -> Result<u64, String> {
        let show = |bytes: &u64| bytesize::ByteSize(*bytes);
        let value = text.parse::<bytesize::ByteSize>().ok().map(|size| size.0).filter(|size| range.contains(size));
        value.ok_or_else(|| format!("a size such as 64MiB, from {} to {}", show(range.start()), show(range.end())))
    }

    pub fn time(text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
        let show = |time: &Duration| humantime::format_duration(*time);
        let value = crate::clock::parse_duration(text).filter(|time| range.contains(time));
        value.ok_or_else(|| format!("a time such as 5s, from {} to {}", show(range.start()), show(range.end())))
    }

    pub fn count(text: &str, range: RangeInclusive<u64>) -> Result<u64, String> {
        let value = text.parse().ok().filter(|count| range.contains(count));
        value.ok_or_else(|| format!("a whole number from {} to {}", range.start(), range.end()))
    }

    /// An empty text unsets the value.
    pub fn optional_count(text: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, String> {
        if text.is_empty() { Ok(None) } else { count(text, range).map(Some) }
    }

    /// An empty text unsets the value.
    pub fn collector(text: &str, (): ()) -> Result<Option<CollectorUrl>, String> {
        if text.is_empty() {
            return Ok(None);
        }
        CollectorUrl::parse(text).map(Some).ok_or_else(|| CollectorUrl::EXPECTED.to_owned())
    }

    pub fn switch(text: &str, (): ()) -> Result<bool, String> {
        text.to_ascii_lowercase().parse().map_err(|_| "true or false".to_owned())
    }

    pub fn coverage(text: &str, (): ()) -> Result<Coverage, String> {
        let choices = [("all", Coverage::All), ("changes", Coverage::Changes), ("none", Coverage::None)];
        let chosen = choices.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        chosen.map(|(_, coverage)| coverage).ok_or_else(|| "all, changes or none".to_owned())
    }

    pub fn code(text: &str, (): ()) -> Result<ErasureCode, String> {
        ErasureCode::named(text).ok_or_else(|| "copies, rs-3-2 or rs-6-3".to_owned())
    }

    /// An empty text unsets the value.
    pub fn encryption(text: &str, (): ()) -> Result<Option<EncryptionKind>, String> {
        let choices = [("AES256", Some(EncryptionKind::Store)), ("none", Some(EncryptionKind::None)), ("", None)];
        let chosen = choices.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        chosen.map(|(_, kind)| kind).ok_or_else(|| "AES256 or none".to_owned())
    }

    pub fn domains(text: &str, max_count: usize) -> Result<Vec<String>, String> {
        let domains: Vec<_> = text.split_whitespace().map(|name| name.trim_matches('.').to_ascii_lowercase()).collect();
        let is_name = |name: &String| {
            name.contains(|character: char| character.is_ascii_alphabetic())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
        };
        let fits = domains.len() <= max_count && domains.iter().all(is_name);
        fits.then_some(domains)
            .ok_or_else(|| format!("up to {max_count} names such as s3.example.com, with spaces between"))
    }

    pub fn networks(text: &str, max_count: usize) -> Result<Vec<IpNet>, String> {
        let network = |word: &str| word.parse().ok().or_else(|| word.parse::<IpAddr>().ok().map(IpNet::from));
        let networks: Option<Vec<_>> = text.split_whitespace().map(network).collect();
        networks
            .filter(|networks| networks.len() <= max_count)
            .ok_or_else(|| format!("up to {max_count} addresses or ranges such as 10.0.0.0/8, with spaces between"))
    }
}

/// Hides what stands before an `@`, which in a URL is a user and a password.
fn without_password(value: &str) -> String {
    value.rsplit_once('@').map_or_else(|| value.to_owned(), |(_, rest)| format!("…@{rest}"))
}

macro_rules! settings {
    ($($name:literal $field:ident: $kind:ty = $default:expr, $read:ident($bounds:expr);)*) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct Settings {
            $(pub $field: $kind,)*
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Settings {
            pub const NAMES: &[&str] = &[$($name),*];

            fn set(&mut self, name: &str, value: &str) -> Result<(), SettingError> {
                match name.to_ascii_lowercase().as_str() {
                    $($name => {
                        self.$field = read::$read(value, $bounds).map_err(|expected| {
                            SettingError::BadValue { name: $name, value: without_password(value), expected }
                        })?;
                    })*
                    _ => return Err(SettingError::Unknown(name.to_owned())),
                }
                Ok(())
            }
        }
    };
}

// docs/settings.md says what each one means.
settings! {
    "audit.requests" audit_coverage: Coverage = Coverage::All, coverage(());
    "datanode.capacity" datanode_capacity: u64 = 1 << 60, size(32 * MIB..=1 << 60);
    "datanode.compaction-rate" compaction_bytes_per_second: u64 = 32 * MIB, size(0..=100 * GIB);
    "datanode.direct-io" direct_io: bool = true, switch(());
    "datanode.heartbeat-interval" heartbeat_interval: Duration = ms(1000), time(ms(50)..=ms(60_000));
    "datanode.scan-interval" scan_interval: Duration = ms(7 * 24 * 3_600_000), time(ms(1000)..=YEAR);
    "datanode.scan-rate" scan_bytes_per_second: u64 = 32 * MIB, size(MIB..=100 * GIB);
    "metadata.cache-size" metadata_cache_bytes: u64 = 0, size(0..=1024 * GIB);
    "metadata.election-timeout" election_timeout: Duration = ms(5000), time(ms(1000)..=ms(15_000));
    "metadata.scrub-interval" scrub_interval: Duration = ms(24 * 3_600_000), time(ms(1000)..=YEAR);
    "metadata.transfer-last-batch" transfer_last_batch_bytes: u64 = 64 * MIB, size(0..=64 * GIB);
    "metadata.transfer-rate" transfer_bytes_per_second: u64 = 64 * MIB, size(16 * KIB..=100 * GIB);
    "om.default-encryption" default_encryption: Option<EncryptionKind> = None, encryption(());
    "om.default-replication" default_code: ErasureCode = ErasureCode::None, code(());
    "om.delete-after" delete_after: Duration = ms(60_000), time(ms(1000)..=YEAR);
    "om.lease-duration" lease_duration: Duration = ms(600_000), time(ms(2000)..=24 * HOUR);
    "om.lifecycle-day" lifecycle_day: Duration = ms(24 * 3_600_000), time(ms(1000)..=24 * HOUR);
    "om.lifecycle-rate" lifecycle_changes_per_second: u64 = 2000, count(1..=1_000_000);
    "om.log-retain-entries" om_log_retain_entries: u64 = 50_000, count(0..=100_000_000);
    "om.open-snapshots" open_snapshots: u64 = 128, count(1..=1000);
    "recon.scan-interval" recon_scan_interval: Duration = ms(24 * 3_600_000), time(ms(1000)..=YEAR);
    "recon.scan-rate" recon_scan_keys_per_second: u64 = 20_000, count(1..=100_000_000);
    "s3g.buffer-memory" s3g_buffer_bytes: u64 = 64 * MIB, size(16 * MIB..=64 * GIB);
    "s3g.domains" s3g_domains: Vec<String> = Vec::new(), domains(16);
    "s3g.drain-time" s3g_drain_time: Duration = ms(3000), time(ms(0)..=ms(300_000));
    "s3g.follower-reads" follower_reads: bool = true, switch(());
    "s3g.max-connections" s3g_max_connections: u64 = 1024, count(1..=1_000_000);
    "s3g.proxy-ends-tls" s3g_proxy_ends_tls: bool = false, switch(());
    "s3g.rewrite-rate" rewrite_bytes_per_second: u64 = 64 * MIB, size(16 * KIB..=100 * GIB);
    "s3g.trusted-proxies" s3g_trusted_proxies: Vec<IpNet> = Vec::new(), networks(64);
    "s3g.webhdfs" s3g_webhdfs: bool = false, switch(());
    "scm.auto-balance" auto_balance: bool = true, switch(());
    "scm.auto-reconcile" auto_reconcile: bool = true, switch(());
    "scm.balance-rate" balance_bytes_per_second: u64 = 64 * MIB, size(MIB..=100 * GIB);
    "scm.balance-threshold" balance_threshold_percent: u64 = 10, count(1..=100);
    "scm.container-size" container_bytes: u64 = 5 * GIB, size(4 * MIB..=64 * GIB);
    "scm.dead-after" dead_after: Duration = ms(600_000), time(ms(500)..=YEAR);
    "scm.log-retain-entries" scm_log_retain_entries: u64 = 10_000, count(0..=100_000_000);
    "scm.reconcile-interval" reconcile_interval: Duration = ms(30 * 24 * 3_600_000), time(ms(1000)..=YEAR);
    "scm.replication-factor" replication_factor: u64 = 3, count(1..=3);
    "scm.stale-after" stale_after: Duration = ms(10_000), time(ms(500)..=HOUR);
    "tracing.endpoint" trace_collector: Option<CollectorUrl> = None, collector(());
    "tracing.log-calls" log_calls: bool = false, switch(());
    "tracing.sample-one-in" trace_one_in: Option<u64> = None, optional_count(1..=1_000_000_000);
}

impl Settings {
    /// How long OM keeps a deleted object's blocks after a gateway has reported that it is reading the object.
    pub fn hold_time(&self) -> Duration {
        self.delete_after.min(ms(60_000))
    }

    /// Parses `NAME=VALUE` pairs, separated by commas or line ends. A later pair overrides an earlier one.
    pub fn parse(text: &str) -> Result<Self, SettingError> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(SettingError::TooLong);
        }
        let mut settings = Self::default();
        let pairs = text.trim_start_matches('\u{feff}').split([',', '\n', '\r']).map(str::trim);
        for pair in pairs.filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or_else(|| SettingError::NoValue(pair.to_owned()))?;
            settings.set(name.trim(), value.trim())?;
        }
        if settings.dead_after < 3 * settings.heartbeat_interval {
            // If only `scm.dead-after` was shortened, the default heartbeat interval is shortened to fit it.
            if settings.heartbeat_interval != Self::default().heartbeat_interval {
                return Err(SettingError::DeadTooSoon);
            }
            settings.heartbeat_interval = settings.dead_after / 4;
        }
        settings.stale_after = settings.stale_after.clamp(3 * settings.heartbeat_interval, settings.dead_after);
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_take_units() {
        let settings = Settings::parse("datanode.capacity=64MiB,scm.dead-after=5s,om.log-retain-entries=7").unwrap();
        assert_eq!(settings.datanode_capacity, 64 << 20);
        assert_eq!((settings.dead_after, settings.stale_after), (ms(5000), ms(5000)));
        assert_eq!(settings.om_log_retain_entries, 7);
        assert_eq!(Settings::parse("datanode.capacity=1Gi").unwrap().datanode_capacity, GIB);
    }

    #[test]
    fn text_as_people_save_it_reads_like_clean_text() {
        let messy = Settings::parse("\u{feff}SCM.Auto-Reconcile = FALSE\r\n\r\nscm.dead-after=5M\r\n").unwrap();
        assert_eq!(messy, Settings::parse("scm.auto-reconcile=false,scm.dead-after=300s").unwrap());
        assert!(!messy.auto_reconcile);
    }

    #[test]
    fn a_wrong_setting_is_named() {
        for (text, named) in [
            ("scm.dead-aftr=5s", "`scm.dead-aftr`"),
            ("scm.dead-after=5", "scm.dead-after cannot be `5`"),
            ("datanode.capacity=-1", "datanode.capacity"),
            ("datanode.capacity=1KiB", "from 32.0 MiB"),
            ("s3g.domains=https://s3.example.com", "such as s3.example.com"),
            ("s3g.trusted-proxies=10.0.0.1 10.0.0.0/33", "such as 10.0.0.0/8"),
            ("om.default-encryption=aws:kms", "AES256 or none"),
            ("audit.requests=some", "all, changes or none"),
            ("tracing.endpoint=collector:4317", "such as http://collector:4317"),
            ("tracing.endpoint=https://user:secret@collector", "cannot be `…@collector`"),
            ("tracing.sample-one-in=0", "from 1 to"),
            ("scm.auto-reconcile", "NAME=VALUE"),
            ("scm.dead-after=5s,datanode.heartbeat-interval=2s", "three times"),
        ] {
            let error = Settings::parse(text).unwrap_err().to_string();
            assert!(error.contains(named), "{text}: {error}");
        }
    }

    #[test]
    fn fuzzed_settings_are_refused_or_within_their_bounds() {
        let samples = [
            "datanode.capacity=1.5GiB,scm.dead-after=1h 5s,om.log-retain-entries=7\nscm.replication-factor=2",
            "s3g.domains=a.example b.example,om.default-replication=rs-3-2,datanode.heartbeat-interval=2s",
        ];
        ozone_fuzz::fuzz(50_000, &samples.map(str::as_bytes), |input| {
            let Ok(settings) = Settings::parse(&String::from_utf8_lossy(input)) else { return false };
            assert!(settings.datanode_capacity >= 32 * MIB && (1..=3).contains(&settings.replication_factor));
            assert!(
                3 * settings.heartbeat_interval <= settings.stale_after && settings.stale_after <= settings.dead_after
            );
            true
        });
    }

    #[test]
    fn the_manual_lists_every_setting() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/settings.md")).unwrap();
        for name in Settings::NAMES {
            assert!(manual.contains(&format!("| `{name}` |")), "docs/settings.md lacks {name}");
        }
    }
}
