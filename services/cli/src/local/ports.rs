//! Finds ports for a local cluster's nodes, and keeps other local clusters off them while a node is down.

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::Context;

/// The ports to choose from. They are below Linux's ephemeral range, so that an outgoing connection cannot take the
/// port of a stopped node.
const RANGE: Range<u16> = 12_000..30_000;
const ATTEMPTS: usize = 1000;

/// The ports that this cluster has claimed. Each claim is an abstract Unix socket named after its port, so the kernel
/// releases it when the supervisor exits, even by a crash.
#[derive(Default)]
pub struct Ports(Vec<UnixDatagram>);

fn try_claim(port: u16) -> Option<UnixDatagram> {
    let claim =
        UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("ozone-local-port-{port}")).ok()?).ok()?;
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok().map(|_| claim)
}

impl Ports {
    /// Claims `preferred`, or a random free port if `preferred` is taken or is zero.
    pub fn claim(&mut self, preferred: u16) -> anyhow::Result<u16> {
        let random = std::iter::repeat_with(|| rand::random_range(RANGE)).take(ATTEMPTS);
        let mut candidates = std::iter::once(preferred).filter(|port| *port != 0).chain(random);
        let (port, claim) =
            candidates.find_map(|port| Some((port, try_claim(port)?))).context("no port on 127.0.0.1 is free")?;
        self.0.push(claim);
        Ok(port)
    }
}
