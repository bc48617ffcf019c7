//! Keeps tenants away from link-local addresses, where clouds hand out the machine's own identity.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use url::{Host, Url};

use crate::{Error, Result};

/// Two clouds keep their metadata services outside the link-local ranges.
const ALIBABA_METADATA: Ipv4Addr = Ipv4Addr::new(100, 100, 100, 200);
const EC2_METADATA_PREFIX: [u16; 2] = [0xfd00, 0xec2];
const GOOGLE_METADATA: &str = "metadata.google.internal";

fn is_link_local(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_link_local() || address == ALIBABA_METADATA,
        IpAddr::V6(address) => address.is_unicast_link_local() || address.segments()[..2] == EC2_METADATA_PREFIX,
    }
}

fn refusal(host: &str) -> Error {
    let remedy = "use another endpoint, or allow it in the CacheCluster's spec.access";
    Error::Denied(format!("{host} is a link-local address; {remedy}"))
}

/// Refuses what can be told without DNS.
pub(crate) fn check(url: &Url) -> Result<()> {
    let refused = match url.host() {
        Some(Host::Ipv4(address)) => is_link_local(address.into()),
        Some(Host::Ipv6(address)) => is_link_local(address.into()),
        Some(Host::Domain(name)) => name == GOOGLE_METADATA,
        None => false,
    };
    if refused { Err(refusal(url.host_str().unwrap_or_default())) } else { Ok(()) }
}

pub(crate) fn allowed(host: &str, found: impl Iterator<Item = SocketAddr>) -> Result<Vec<SocketAddr>> {
    let allowed: Vec<_> = found.filter(|address| !is_link_local(address.ip())).collect();
    if allowed.is_empty() { Err(refusal(host)) } else { Ok(allowed) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_link_local_address_is_refused() {
        let refused = |host: &str| check(&format!("http://{host}/").parse().unwrap()).is_err();
        for host in ["169.254.7.7", "0xa9fe0707", "[::ffff:169.254.7.7]", "[fe80::7]"] {
            assert!(refused(host), "{host}");
        }
        for host in ["127.0.0.1", "10.0.0.1", "[::1]", "store.test"] {
            assert!(!refused(host), "{host}");
        }
    }

    #[test]
    fn a_name_keeps_only_its_other_addresses() {
        let [local, other] = ["169.254.7.7:0", "10.0.0.1:0"].map(|text| text.parse().unwrap());
        assert_eq!(allowed("store.test", [local, other].into_iter()).unwrap(), [other]);
        let refusal = larder_protocol::Error::from(allowed("store.test", [local].into_iter()).unwrap_err());
        assert_eq!(refusal.errno, libc::EACCES);
    }
}
