//! The other nodes: which is a block's home, which should keep a copy, and calling them.

mod client;

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use larder_protocol::{
    Ino,
    net::Network,
    pb::{ContentId, Member},
};
use parking_lot::{Mutex, RwLock};
use tonic::transport::Channel;

pub use self::client::*;
use crate::{Error, Result, because};

/// The part of a file that has one home, and the most that one request asks for.
pub const STRIPE: u64 = 8 << 20;
/// How long a node that failed to answer is avoided.
const AVOID_FOR: Duration = Duration::from_secs(10);
/// A home that has answered nothing for this long is slower than the source is likely to be.
const HOME_SILENCE: Duration = Duration::from_secs(3);

/// The connection to one node, and what has been heard of it.
struct Link {
    channel: Channel,
    heard: Mutex<Instant>,
    failed: Mutex<Option<Instant>>,
}

impl Link {
    fn note<T>(&self, answer: &Result<T>) {
        match answer {
            Err(Error::Unreachable(_)) => *self.failed.lock() = Some(Instant::now()),
            _ => *self.heard.lock() = Instant::now(),
        }
    }
}

pub struct Peers {
    network: Network,
    me: String,
    members: RwLock<Vec<Member>>,
    /// By address.
    links: Mutex<HashMap<String, Arc<Link>>>,
    pub(crate) home_silence: Mutex<Duration>,
    timeout: Mutex<Duration>,
}

/// Rendezvous hashing: the member with the highest score wins, so a change of members moves only what it must.
/// All nodes must agree on this function.
fn score(member: &Member, key: u64) -> u64 {
    let mut x = crc_fast::crc64_nvme(member.id.as_bytes()) ^ key;
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Of the failures of several nodes, keeps the one that waiting is most likely to cure.
pub fn keep_retryable(kept: &mut Error, next: Error) {
    if !matches!(kept, Error::Unreachable(_)) && (!kept.is_temporary() || matches!(next, Error::Unreachable(_))) {
        *kept = next;
    }
}

fn takes_data(member: &Member) -> bool {
    !member.address.is_empty() && !member.draining
}

impl Peers {
    pub fn new(network: Network, me: &str) -> Self {
        let (members, links, timeout) = (RwLock::default(), Mutex::default(), Mutex::new(Duration::from_secs(120)));
        Self { network, me: me.to_owned(), members, links, home_silence: Mutex::new(HOME_SILENCE), timeout }
    }

    pub fn set_timeout(&self, timeout: Duration) {
        *self.timeout.lock() = timeout;
    }

    /// Until when I/O that begins now waits for a node that it can't do without.
    pub fn deadline(&self) -> tokio::time::Instant {
        tokio::time::Instant::now() + *self.timeout.lock()
    }

    pub fn set_members(&self, members: Vec<Member>) {
        let addresses: HashSet<_> = members.iter().map(|member| &member.address).collect();
        self.links.lock().retain(|address, _| addresses.contains(address));
        *self.members.write() = members;
    }

    fn link(&self, member: &Member) -> Result<Arc<Link>> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(&member.address) {
            return Ok(link.clone());
        }
        let channel = self.network.channel(&member.address)?;
        let link = Arc::new(Link { channel, heard: Mutex::new(Instant::now()), failed: Mutex::default() });
        links.insert(member.address.clone(), link.clone());
        Ok(link)
    }

    fn is_suspect(&self, member: &Member) -> bool {
        let failed = self.links.lock().get(&member.address).and_then(|link| *link.failed.lock());
        failed.is_some_and(|failed| failed.elapsed() < AVOID_FOR)
    }

    /// The node that downloads a stripe for everyone. None if that is this one, or it is not answering.
    pub fn home(&self, id: ContentId, stripe: u64) -> Option<Member> {
        let key = id.high ^ id.low ^ stripe.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let members = self.members.read();
        let home = members.iter().filter(|m| takes_data(m)).max_by_key(|member| (member.worker, score(member, key)))?;
        (home.id != self.me && !self.is_suspect(home)).then(|| home.clone())
    }

    /// Those of `holders` that can be asked, the most promising first.
    pub fn others(&self, holders: &[String]) -> Vec<Member> {
        let members = self.members.read();
        let member = |id: &String| members.iter().find(|member| member.id == *id && !member.address.is_empty());
        let mut others: Vec<_> = holders.iter().filter(|id| **id != self.me).filter_map(member).cloned().collect();
        others.sort_by_cached_key(|member| self.is_suspect(member));
        others
    }

    /// The failure to report if none of `others` has a version: a holder that is not a member may yet come back.
    pub fn absence(&self, holders: &[String]) -> Error {
        let away = holders.iter().filter(|id| **id != self.me).count() > self.others(holders).len();
        if away { Error::Unreachable(because("a node that has the file is down")) } else { Error::NOT_HERE }
    }

    /// The hosts that count as having a copy. A holder that is not listed, as this node is at first, has its own.
    fn hosts<'a>(members: &'a [Member], holders: &'a [String]) -> HashSet<&'a str> {
        let host = |id: &'a String| match members.iter().find(|member| member.id == *id) {
            Some(member) => (!member.draining).then_some(member.host.as_str()),
            None => Some(id.as_str()),
        };
        holders.iter().filter_map(host).collect()
    }

    /// How many more copies are wanted and have a host to go to.
    pub fn shortfall(&self, holders: &[String], copies: u32) -> usize {
        let members = self.members.read();
        let taken = Self::hosts(&members, holders);
        let free = members.iter().filter(|member| takes_data(member) && !taken.contains(member.host.as_str()));
        let free: HashSet<_> = free.map(|member| &member.host).collect();
        (copies as usize).saturating_sub(taken.len()).min(free.len())
    }

    /// Members that could take a copy, each on a new host, the best first: those that answer, have an earlier version,
    /// and are workers.
    pub fn targets<T>(
        &self,
        ino: Ino,
        holders: &[String],
        skip: impl Fn(&str) -> bool,
        earlier: &HashMap<String, T>,
    ) -> Vec<Member> {
        let members = self.members.read();
        let mut hosts = Self::hosts(&members, holders);
        let mut targets: Vec<_> = members.iter().filter(|member| takes_data(member) && !skip(&member.id)).collect();
        targets.sort_by_cached_key(|member| {
            Reverse((!self.is_suspect(member), earlier.contains_key(&member.id), member.worker, score(member, ino)))
        });
        targets.into_iter().filter(|member| hosts.insert(&member.host)).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(id: &str, host: &str, worker: bool) -> Member {
        Member { id: id.into(), address: format!("{id}:1"), worker, host: host.into(), ..Member::default() }
    }

    fn homes(members: Vec<Member>) -> Vec<String> {
        let peers = Peers::new(Network::default(), "me");
        peers.set_members(members);
        (0..3000).map(|stripe| peers.home(ContentId { high: 1, low: 2 }, stripe).unwrap().id).collect()
    }

    #[test]
    fn a_new_worker_takes_its_share_and_nothing_else_moves() {
        let mut members = vec![member("node", "n", false), member("a", "1", true), member("b", "2", true)];
        let before = homes(members.clone());
        members.push(member("c", "3", true));
        let after = homes(members);
        assert!(before.iter().zip(&after).all(|(before, after)| before != "node" && (before == after || after == "c")));
        assert!((900..1100).contains(&after.iter().filter(|home| *home == "c").count()));
    }

    #[test]
    fn copies_go_to_workers_on_other_hosts() {
        let peers = Peers::new(Network::default(), "me");
        let leaving = Member { draining: true, ..member("leaving", "4", true) };
        let near = [member("me", "1", false), member("beside", "1", true), leaving];
        peers.set_members(
            [&near[..], &[member("a", "2", false), member("b", "3", false), member("w", "3", true)]].concat(),
        );
        let holders = ["me".to_owned()];
        let targets = peers.targets(7, &holders, |_| false, &HashMap::<_, ()>::new());
        assert_eq!(targets.iter().map(|member| &member.id).collect::<Vec<_>>(), ["w", "a"]);
        assert_eq!([1, 2, 5].map(|copies| peers.shortfall(&holders, copies)), [0, 1, 2]);
    }
}
