//! Who the members are, what they are told, and where each keeps its data, which tells what is lost from what is away.
//!
//! A node's id is in its cache folders. So one that comes up with a new id, in the place and with the folders of one
//! that is absent, shows that those folders were emptied: it is that node's successor, and answers for its data.

use std::time::{Duration, Instant};

use larder_protocol::pb::event::Kind;

use super::{ROW_SLICE, Result, State, now};
use crate::leader::prelude::*;

const FEW_MEMBERS: usize = 16;
/// How long a node that is absent is remembered.
const MEMORY: Duration = Duration::from_secs(90 * 24 * 3600);
const MAX_FOLDERS: usize = 64;

#[derive(Default)]
pub struct Members {
    version: u64,
    unannounced: bool,
}

impl Holder {
    /// Whether it has every folder in which `other` may have put what was written at the stamp `since` or later.
    fn covers(&self, other: &Self, since: u64) -> bool {
        let mut folders = other.folders.iter().filter(|(_, left)| **left == 0 || **left > since);
        folders.all(|(folder, _)| self.folders.get(folder) == Some(&0))
    }

    fn has_disks(&self) -> bool {
        self.folders.values().any(|left| *left == 0)
    }
}

impl State {
    pub fn members(&self) -> Vec<pb::Member> {
        self.leases.live().map(|session| session.member.clone()).collect()
    }

    /// Counts changes to the members, and to how many copies a file has or a volume wants.
    pub fn members_version(&self) -> u64 {
        self.members.version
    }

    pub fn recount_copies(&mut self) {
        self.members.version += 1;
    }

    /// The list goes to everyone on it, so in a large cluster changes are gathered until the next tick.
    pub fn announce_members(&mut self) {
        self.recount_copies();
        self.members.unannounced = true;
        if self.leases.live().count() <= FEW_MEMBERS {
            self.send_members();
        }
    }

    /// If they have changed.
    pub fn send_members(&mut self) {
        if std::mem::take(&mut self.members.unannounced) {
            self.leases.broadcast(&Kind::Members(pb::Members { members: self.members() }), now());
        }
    }

    pub fn send_recalls(&mut self) {
        for (node, token) in std::mem::take(&mut self.tokens.recalls) {
            self.leases.send(&node, Kind::Recall(token), now());
        }
    }

    /// Tells the next leader whom to wait for.
    pub fn record_session(&mut self, node: &str) {
        let key = keys::sessions().text(node);
        match self.leases.session(node) {
            Some(it) => self.db.put(key, &SessionRecord { member: it.member.clone(), confirmed: it.confirmed }),
            None => self.db.delete(key),
        }
    }

    /// Frees what a node had, once its session is gone.
    pub fn forget_node(&mut self, node: &NodeId) {
        self.record_session(node);
        self.tokens.reset(node, &[], &[], false);
        self.send_recalls();
        self.pins.unpin_all(node);
        self.answers.unload(node);
    }

    pub fn lease_left(&self, node: &str, from: Instant) -> u64 {
        self.leases.session(node).map_or(0, |it| it.expires.saturating_duration_since(from).as_millis() as u64)
    }

    fn holder(&self, node: &str) -> Result<Holder> {
        Ok(self.db.get(&keys::holders().text(node))?.unwrap_or_default())
    }

    pub fn record_holder(&mut self, member: &pb::Member, folders: &[String]) -> Result<()> {
        let old = self.holder(&member.id)?;
        let location = match member {
            pb::Member { worker: true, .. } => String::new(),
            // A node without peers is its master's only one, whatever its machine is called today.
            _ if member.address.is_empty() => "local".into(),
            _ => format!("host {}", member.host),
        };
        let mut new = Holder { location, folders: old.folders.clone(), absent_since: 0 };
        for (_, left) in new.folders.iter_mut().filter(|(folder, left)| **left == 0 && !folders.contains(folder)) {
            *left = self.db.stamp();
        }
        new.folders.extend(folders.iter().take(MAX_FOLDERS).map(|folder| (folder.clone(), 0)));
        if new != old {
            self.db.put(keys::holders().text(&member.id), &new);
        }
        Ok(())
    }

    /// Whether what `node` was given since that stamp is lost if the node does not find it.
    pub fn has_its_folders(&self, node: &str, since: u64) -> Result<bool> {
        let holder = self.holder(node)?;
        Ok(holder.has_disks() && holder.covers(&holder, since))
    }

    /// Whether what none of these holders finds is lost, and not just away.
    pub fn are_all_here(&self, holders: &[String], since: u64) -> Result<bool> {
        for node in holders {
            let is_here = self.leases.is_live(node) && self.has_its_folders(node, since)?;
            if !is_here && (self.leases.is_live(node) || self.successor(node, since)?.is_none()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The live node that answers for what the absent `node` was given since that stamp.
    pub fn successor(&self, node: &str, since: u64) -> Result<Option<String>> {
        let old = self.holder(node)?;
        if old.location.is_empty() || old.folders.is_empty() {
            return Ok(None);
        }
        let near = |member: &&pb::Member| member.address.is_empty() || old.location.ends_with(&member.host);
        for member in self.leases.live().map(|session| &session.member).filter(near) {
            let new = self.holder(&member.id)?;
            if new.location == old.location && new.has_disks() && new.covers(&old, since) {
                return Ok(Some(member.id.clone()));
            }
        }
        Ok(None)
    }

    /// Returns where to go on.
    pub fn forget_old_holders(&mut self, from: &Key) -> Result<Option<Key>> {
        let (rows, now) = (self.db.slice(from, &keys::holders().end(), ROW_SLICE)?, larder_protocol::now());
        for (key, value) in &rows {
            let holder: Holder = records::decode(value.clone())?;
            if self.leases.session(&keys::holders().text_in(key)).is_some() {
                continue;
            }
            if holder.absent_since == 0 {
                self.db.put(Key::of(key), &Holder { absent_since: now, ..holder });
            } else if now - holder.absent_since > MEMORY.as_nanos() as i64 {
                self.db.delete(Key::of(key));
            }
        }
        Ok(rows.last().map(|(key, _)| Key::after(key)))
    }
}
