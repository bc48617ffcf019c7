//! The addresses of a server, for each new connection.

use std::net::SocketAddr;

use rand::seq::SliceRandom;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::link_local;

pub(crate) struct Resolver {
    /// Checks each name as it is resolved, so that one can't change to a link-local address after a check.
    pub guarded: bool,
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let guarded = self.guarded;
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let found = if guarded { link_local::allowed(name.as_str(), found)? } else { found.collect() };
            Ok(Box::new(spread(found).into_iter()) as Addrs)
        })
    }
}

/// A connection takes the first address that works, and one server of a cloud can't fill a fast link. The system's
/// choice between IPv4 and IPv6 stays.
fn spread(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let preferred = addresses.first().map(SocketAddr::is_ipv4);
    addresses.shuffle(&mut rand::rng());
    addresses.sort_by_key(|address| Some(address.is_ipv4()) != preferred);
    addresses
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn connections_begin_at_every_address_of_the_preferred_family() {
        let found = ["10.0.0.1:0", "[fd00::1]:0", "10.0.0.2:0", "10.0.0.3:0"].map(|text| text.parse().unwrap());
        let orders: Vec<_> = (0..200).map(|_| spread(found.into())).collect();
        assert!(orders.iter().all(|order| order[3] == found[1]));
        assert_eq!(
            HashSet::from_iter(orders.iter().map(|order| order[0])),
            HashSet::from([0, 2, 3].map(|at| found[at]))
        );
    }
}
