//! Joins the clients of SCM and OM into one handle on a cluster.

use std::time::Duration;

use ozone_core::members::Members;
use ozone_core::node::Node;
use ozone_core::token::Credential;
use ozone_core::transport::Channels;

use super::om::Om;
use super::scm::Scm;

/// The handle on one cluster. Clones share their connections.
#[derive(Clone)]
pub struct Cluster {
    pub(crate) scm: Scm,
    pub(crate) om: Om,
    pub(crate) credential: Credential,
}

impl Cluster {
    pub fn new(scm: Members, om: Members, credential: Credential) -> Self {
        Self { scm: Scm::new(&scm, credential.clone()), om: Om::new(&om, credential.clone()), credential }
    }

    /// The cluster that `node` belongs to.
    pub fn of(node: &Node) -> Self {
        let cluster = Self::new(node.scm.clone(), node.om.clone(), node.credential.clone());
        if node.settings.follower_reads { cluster.with_follower_reads() } else { cluster }
    }

    /// Returns a handle that sends its key lookups and listings to OM's followers.
    pub fn with_follower_reads(&self) -> Self {
        Self { om: Om::of(self.om.0.with_follower_reads()), ..self.clone() }
    }

    /// Returns a handle whose calls look for a leader for this long, instead of the default 30 seconds.
    pub fn with_retry_timeout(&self, retry_timeout: Duration) -> Self {
        Self {
            scm: Scm(self.scm.0.with_retry_timeout(retry_timeout)),
            om: Om::of(self.om.0.with_retry_timeout(retry_timeout)),
            ..self.clone()
        }
    }

    /// Returns a new pool of connections, for calls to datanodes.
    pub fn channels(&self) -> Channels {
        self.credential.channels()
    }

    pub fn scm(&self) -> &Scm {
        &self.scm
    }

    pub fn om(&self) -> &Om {
        &self.om
    }
}
