//! Has dirty content copied again when the nodes that kept it are lost or leaving.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use larder_protocol::pb::{finish_task_request::Outcome, task::Kind};

use crate::leader::{Leader, Result, State, now, prelude::*};

const TICK: Duration = Duration::from_millis(250);
/// A writer publishes with fewer copies if a peer fails it, so the files are also looked at now and then.
const ROUTINE: Duration = Duration::from_secs(30);
const REST_PER_SLICE: Duration = Duration::from_millis(20);
const SLICE: usize = 256;
const MAX_OPEN: usize = 64;

impl Leader {
    pub async fn repair_copies(self: Arc<Self>) {
        let (mut version, mut due) = (0, now());
        loop {
            tokio::time::sleep(TICK).await;
            let volumes = {
                let state = self.state();
                let changed = state.members_version() != version;
                if state.leases.is_recovering() || !changed && now() < due {
                    continue;
                }
                version = state.members_version();
                state.volumes()
            };
            let (mut short, mut slices) = (0, 0);
            for volume in volumes {
                let Ok((count, looked_at)) = self.repair_volume(&volume.id).await else { continue };
                (short, slices) = (short + count, slices + looked_at);
                self.state().health.entry(volume.id.clone()).or_default().under_replicated = Some((count, version));
            }
            due = now() + REST_PER_SLICE * slices + if short == 0 { ROUTINE } else { TICK };
        }
    }

    /// Counts the files that are short of copies, and the slices that it took.
    async fn repair_volume(&self, id: &str) -> Result<(u64, u32)> {
        // What a TTL action exports is in the first lane.
        let (mut short, mut slices, mut from) = (0, 0, Some((Lane::Moves, Key::of(&[]))));
        while let Some((lane, start)) = from {
            let next = self.lock()?.repair_slice(id, lane, &start, &mut short)?;
            from = next.map(|next| (lane, next)).or((lane == Lane::Moves).then_some((Lane::Writes, start)));
            slices += 1;
            tokio::task::yield_now().await;
            // Tasks that are running make room, so a long pass is not repeated for each handful.
            for _ in 0..20 {
                if from.is_none() || self.lock()?.repairs(id).count() < MAX_OPEN {
                    break;
                }
                tokio::time::sleep(TICK).await;
            }
        }
        Ok((short, slices))
    }
}

impl State {
    /// While a node drains, 0 lets it be removed, so a count from before the members changed must not say that.
    pub fn under_replicated(&self, volume: &Volume) -> Result<u64> {
        let counted = self.health.get(&volume.id).and_then(|health| health.under_replicated);
        let outdated = counted.is_none_or(|(_, version)| version != self.members_version());
        if outdated && self.leases.live().any(|session| session.member.draining) {
            return Ok(self.read(volume, |txn| txn.usage())?.writes);
        }
        Ok(counted.map_or(0, |(short, _)| short))
    }

    fn repairs(&self, volume: &str) -> impl Iterator<Item = &Job> {
        self.dispatch.of_volume(volume).map(|open| &open.job).filter(|job| job.keys.is_empty())
    }

    /// Returns where to go on.
    fn repair_slice(&mut self, id: &str, lane: Lane, from: &Key, short: &mut u64) -> Result<Option<Key>> {
        let volume = self.volume(id)?;
        let (files, next) = self.read(&volume, |txn| txn.queued_records(lane, from, u64::MAX, SLICE))?;
        let members = self.members();
        let staying = members.iter().filter(|member| !member.draining);
        let hosts: HashMap<&str, &str> = staying.clone().map(|member| (&*member.id, &*member.host)).collect();
        let reachable: HashSet<_> =
            staying.filter(|member| !member.address.is_empty()).map(|member| &member.host).collect();
        let copies = (volume.spec.replicas as usize).min(reachable.len()).max(1);
        let busy: HashSet<_> = self.repairs(id).map(|job| job.ino).collect();
        for InodeRecord { inode: pb::Inode { ino, content, .. }, queued: since, .. } in files {
            let Some(mut content) = content.filter(|content| !content.holders.is_empty()) else { continue };
            // Without a source nothing waits for the file, and a disk that comes back should find it as it was.
            if volume.has_source() {
                self.pass_to_successors(&volume, ino, since, &mut content.holders)?;
            }
            let kept: HashSet<_> = content.holders.iter().filter_map(|holder| hosts.get(&**holder)).collect();
            if kept.len() >= copies {
                continue;
            }
            *short += 1;
            content.holders.retain(|holder| self.leases.is_live(holder));
            if !content.holders.is_empty() && !reachable.is_empty() && !busy.contains(&ino) && busy.len() < MAX_OPEN {
                let kind = Kind::Replicate(pb::ReplicateTask { ino, content: Some(content), copies: copies as u32 });
                let task = pb::Task { id: self.db.stamp(), volume: id.into(), kind: Some(kind), ..Default::default() };
                // It claims no key and is not stored: the next leader finds the need again.
                self.dispatch.put(Job { task, ino, ..Default::default() }, now());
                self.signals.work.notify_waiters();
            }
        }
        Ok(next)
    }

    /// Each successor then finds the file's bytes after all, or reports their loss.
    fn pass_to_successors(&mut self, volume: &Volume, ino: Ino, since: u64, holders: &mut Vec<String>) -> Result<()> {
        if holders.iter().all(|holder| self.leases.is_live(holder)) {
            return Ok(());
        }
        // While another copy is within reach, it is simply copied again.
        let file = self.locate(ino)?.map(|(_, file)| file).unwrap_or_default();
        if holders.iter().any(|holder| self.leases.is_live(holder) && !file.is_lost_on(holder)) {
            return Ok(());
        }
        let mut passed = Vec::new();
        for holder in holders.iter() {
            let successor = if self.leases.is_live(holder) { None } else { self.successor(holder, since)? };
            passed.extend(Some(successor.unwrap_or_else(|| holder.clone())).filter(|node| !passed.contains(node)));
        }
        if passed != *holders {
            *holders = passed;
            self.change(volume, |txn| txn.set_holders(ino, holders.clone()))?;
        }
        Ok(())
    }

    pub fn finish_repair(&mut self, volume: &Volume, job: &Job, outcome: Outcome) -> Result<()> {
        let Some(copied) = job.content() else { return Ok(()) };
        let holders = if let Outcome::Replicated(holders) = outcome { holders.nodes } else { Vec::new() };
        let failed = holders.iter().all(|holder| copied.holders.contains(holder));
        let wanted = self.change(volume, |txn| {
            let node = txn.find_record(job.ino)?;
            let current = node.as_ref().and_then(|node| node.content()).filter(|content| content.id == copied.id);
            let Some(mut content) = current.filter(|content| content.dirty).cloned() else {
                if node.as_ref().is_none_or(|node| node.uploading != copied.id) {
                    let status = if current.is_some() { ContentStatus::Clean } else { ContentStatus::Gone };
                    txn.set_status(&pb::Content { holders, ..copied.clone() }, status);
                }
                return Ok(false);
            };
            if !failed {
                // A lost holder that returns learns the content's status by asking.
                content.holders.retain(|holder| txn.nodes.is_live(holder) && !holders.contains(holder));
                content.holders.splice(..0, holders);
                txn.set_holders(job.ino, content.holders)?;
            }
            Ok(true)
        })?;
        let alive = copied.holders.iter().any(|holder| self.leases.is_live(holder));
        match self.dispatch.get_mut(job.task.id) {
            Some(open) if wanted && failed && alive && open.attempts < 5 => open.back_off(now()),
            _ => self.dispatch.remove(job.task.id),
        }
        Ok(())
    }
}
