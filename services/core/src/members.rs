//! The names and addresses of a Raft group's members, as written in `OZONE_SCM` and `OZONE_OM`.

use std::fmt;
use std::str::FromStr;

const MAX_MEMBERS: usize = 9;

#[derive(Debug, thiserror::Error)]
pub enum AddressError {
    #[error("`{0}` is not of the form NAME=HOST:PORT")]
    NotAMember(String),
    #[error("`{0}` is not of the form HOST:PORT (write an IPv6 address in brackets)")]
    NotAnAddress(String),
    #[error("the member `{0}` is listed twice")]
    Repeated(String),
    #[error("a group has from 1 to {MAX_MEMBERS} members, not {0}")]
    Count(usize),
}

/// Checks a `HOST:PORT`. The host is resolved again at each connection.
pub fn parse_address(text: &str) -> Result<String, AddressError> {
    match text.parse::<http::uri::Authority>() {
        Ok(authority) if authority.port_u16().is_some() && !authority.host().is_empty() && !text.contains('@') => {
            Ok(text.to_owned())
        }
        _ => Err(AddressError::NotAnAddress(text.to_owned())),
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub name: String,
    pub address: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Members(Vec<Peer>);

impl Members {
    pub fn peers(&self) -> &[Peer] {
        &self.0
    }

    pub fn get(&self, name: &str) -> Option<&Peer> {
        self.0.iter().find(|peer| peer.name == name)
    }
}

impl FromStr for Members {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let mut members = Self(Vec::new());
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            let (name, address) = entry
                .split_once('=')
                .filter(|(name, _)| !name.is_empty())
                .ok_or_else(|| AddressError::NotAMember(entry.to_owned()))?;
            if members.get(name).is_some() {
                return Err(AddressError::Repeated(name.to_owned()));
            }
            members.0.push(Peer { name: name.to_owned(), address: parse_address(address)? });
        }
        match members.0.len() {
            1..=MAX_MEMBERS => Ok(members),
            count => Err(AddressError::Count(count)),
        }
    }
}

impl fmt::Display for Members {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries: Vec<_> = self.0.iter().map(|peer| format!("{}={}", peer.name, peer.address)).collect();
        f.write_str(&entries.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_ip_families_round_trip() {
        let text = "a=om-0.om.ns.svc:9860,b=[::1]:1,c=127.0.0.1:2";
        assert_eq!(text.parse::<Members>().unwrap().to_string(), text);
    }

    #[test]
    fn a_bad_list_is_refused_by_its_fault() {
        for (text, fault) in
            [("", "not 0"), ("a", "`a`"), ("a=h", "`h`"), ("a=h:1,a=h:2", "twice"), ("a=::1:2", "IPv6")]
        {
            let error = text.parse::<Members>().unwrap_err().to_string();
            assert!(error.contains(fault), "{text}: {error}");
        }
    }
}
