//! Cuts a pod off from the network, inside the test bed's own namespaces. Its kubelet still reaches it.

use std::process::Command;

use super::{Store, text};

pub struct Partition {
    node: String,
    table: String,
}

impl Partition {
    /// Only the addresses in `friends` still get through. It heals when it is dropped.
    pub fn around(store: &Store, pod: &str, friends: &[String]) -> Self {
        assert!(std::env::var_os("OZONE_TESTBED").is_some(), "only the test bed's network may be cut");
        let found = store.namespace.get(&format!("pod/{}-{pod}", store.name));
        let address = text(&found["status"]["podIP"]);
        let table = format!("cut_{}", hex::encode(rand::random::<[u8; 4]>()));
        let partition = Self { node: text(&found["spec"]["nodeName"]).to_owned(), table };
        let friends = [friends, &[address.to_owned()]].concat().join(", ");
        let rules = format!(
            "table ip {} {{ chain forward {{ type filter hook forward priority -10; \
             ip daddr {address} ip saddr != {{ {friends} }} drop; ip saddr {address} ip daddr != {{ {friends} }} drop; \
             }}; }}",
            partition.table
        );
        assert!(partition.nft(&rules), "{rules}");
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
