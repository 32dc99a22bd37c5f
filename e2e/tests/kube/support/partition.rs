//! Cuts a pod off from the network, inside the test bed's own namespaces. Its kubelet still reaches it.

use std::process::Command;

use super::{Store, text};

/// Firewall rules that drop a pod's packets. Dropping this value removes them.
pub struct Partition {
    node: String,
    table: String,
}

impl Partition {
    /// Cuts the pod off from every address except those in `allowed`.
    pub fn around(store: &Store, pod: &str, allowed: &[String]) -> Self {
        Self::with_rules(store, &format!("{}-{pod}", store.name), |address| {
            let allowed = [allowed, &[address.to_owned()]].concat().join(", ");
            format!(
                "ip daddr {address} ip saddr != {{ {allowed} }} drop; ip saddr {address} ip daddr != {{ {allowed} }} drop"
            )
        })
    }

    /// Drops those of the pod's outgoing packets that match the nftables `condition`. `pod` is the pod's whole name.
    pub fn outgoing(store: &Store, pod: &str, condition: &str) -> Self {
        Self::with_rules(store, pod, |address| format!("ip saddr {address} {condition} drop"))
    }

    fn with_rules(store: &Store, pod: &str, rules: impl FnOnce(&str) -> String) -> Self {
        assert!(std::env::var_os("OZONE_TESTBED").is_some(), "only the test bed's network may be cut");
        let found = store.namespace.get(&format!("pod/{pod}"));
        let table = format!("cut_{}", hex::encode(rand::random::<[u8; 4]>()));
        let rules = rules(text(&found["status"]["podIP"]));
        let script =
            format!("table ip {table} {{ chain forward {{ type filter hook forward priority -10; {rules}; }}; }}");
        let partition = Self { node: text(&found["spec"]["nodeName"]).to_owned(), table };
        assert!(partition.nft(&script), "{script}");
        partition
    }

    fn nft(&self, rules: &str) -> bool {
        let network = format!("--net=/run/netns/{}", self.node);
        Command::new("nsenter").args([&network, "nft", rules]).status().is_ok_and(|status| status.success())
    }
}

impl Drop for Partition {
    fn drop(&mut self) {
        assert!(self.nft(&format!("delete table ip {}", self.table)) || std::thread::panicking());
    }
}
