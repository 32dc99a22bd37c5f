//! What every ozone-rs process shares: ids, checksums, versions, tokens, settings, transport and telemetry.

pub mod addresses;
pub mod audit;
pub mod authority;
pub mod checksum;
pub mod clock;
mod dial;
pub mod disk;
pub mod ids;
pub mod limits;
pub mod live;
pub mod members;
pub mod node;
pub mod settings;
pub mod telemetry;
pub mod tls;
pub mod token;
pub mod transport;
pub mod version;
