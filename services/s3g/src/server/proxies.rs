//! Works out a client's address, and whether it used TLS, when proxies may stand between it and the gateway.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;

const FORWARDED_FOR: &str = "x-forwarded-for";
pub(super) const FORWARDED_PROTO: &str = "x-forwarded-proto";

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: SocketAddr,
    /// The version of TLS, if the connection uses it.
    pub tls_version: Option<&'static str>,
}

/// Where a request came from. [`crate::request::context::RequestContext`] describes the fields.
pub struct Client {
    /// The port is 0 if a proxy reported the address.
    pub address: SocketAddr,
    pub is_secure: bool,
    pub tls_version: Option<&'static str>,
    pub scheme: &'static str,
}

/// The addresses of the setting `s3g.trusted-proxies`.
pub struct TrustedProxies(pub Vec<IpNet>);

/// The entries of a header that holds a list. Each proxy adds its own at the end.
fn entries<'a>(headers: &'a HeaderMap, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
    headers.get_all(name).iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

/// Parses an address, to which some proxies add a port or brackets.
fn parse_address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?;
    let with_port = || text.parse::<SocketAddr>().ok().map(|address| address.ip());
    text.trim_matches(['[', ']']).parse().ok().or_else(with_port).map(|address| address.to_canonical())
}

impl TrustedProxies {
    fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }

    pub fn client_of(&self, peer: Peer, headers: &HeaderMap) -> Client {
        let is_https = |scheme: &[u8]| scheme.eq_ignore_ascii_case(b"https");
        let mut schemes = entries(headers, FORWARDED_PROTO).peekable();
        let first_is_https = schemes.peek().map(|scheme| is_https(scheme));
        let mut client = Client {
            address: peer.address,
            is_secure: peer.tls_version.is_some(),
            tls_version: peer.tls_version,
            scheme: if first_is_https.unwrap_or(peer.tls_version.is_some()) { "https" } else { "http" },
        };
        if !self.contains(peer.address.ip()) {
            return client;
        }
        client.tls_version = None;
        if first_is_https.is_some() {
            // The client may have written the first entries itself, so all of them must agree.
            client.is_secure = schemes.all(is_https);
        }
        // For the same reason, the list of addresses is believed only back to the first one that is not a proxy's.
        for entry in entries(headers, FORWARDED_FOR).rev() {
            // An entry such as `unknown` must not leave the client with the proxy's address, which a policy may trust.
            let address = parse_address(entry);
            client.address = SocketAddr::new(address.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), 0);
            if !address.is_some_and(|address| self.contains(address)) {
                break;
            }
        }
        client
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::examples::head;

    fn client(peer: &str, tls_version: Option<&'static str>, headers: &str) -> Client {
        let proxies = TrustedProxies(vec!["10.0.0.0/8".parse().unwrap()]);
        let peer = Peer { address: SocketAddr::new(peer.parse().unwrap(), 1), tls_version };
        proxies.client_of(peer, &head(&format!("GET /\n{headers}")).headers)
    }

    #[test]
    fn the_client_is_the_last_address_that_is_not_a_trusted_proxy() {
        for (peer, forwarded, expected) in [
            ("192.0.2.9", "10.0.0.2", "192.0.2.9"),
            ("10.0.0.1", "192.0.2.1", "192.0.2.1"),
            ("::ffff:10.0.0.1", "192.0.2.1:4711", "192.0.2.1"),
            ("10.0.0.1", "203.0.113.7, 192.0.2.1,10.0.0.2", "192.0.2.1"),
            ("10.0.0.1", "203.0.113.7\nx-forwarded-for: [2001:db8::1]:443", "2001:db8::1"),
            ("10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"),
            ("10.0.0.1", "203.0.113.7, unknown", "0.0.0.0"),
        ] {
            let address = client(peer, None, &format!("x-forwarded-for: {forwarded}")).address;
            assert_eq!(address.ip().to_string(), expected, "{forwarded}");
        }
    }

    #[test]
    fn only_a_trusted_proxy_decides_whether_tls_was_used() {
        let tls = Some("1.3");
        for (peer, tls_version, headers, expected) in [
            ("192.0.2.9", None, "x-forwarded-proto: https", (false, None, "https")),
            ("192.0.2.9", tls, "", (true, tls, "https")),
            ("10.0.0.1", None, "", (false, None, "http")),
            ("10.0.0.1", None, "x-forwarded-proto: HTTPS", (true, None, "https")),
            ("10.0.0.1", None, "x-forwarded-proto: https, http", (false, None, "https")),
            ("10.0.0.1", tls, "x-forwarded-proto: http", (false, None, "http")),
        ] {
            let Client { is_secure, tls_version, scheme, .. } = client(peer, tls_version, headers);
            assert_eq!((is_secure, tls_version, scheme), expected, "{peer} {headers}");
        }
    }
}
