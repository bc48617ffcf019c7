//! Evictions that users ask for: by a rule's budget or age, by name and by tag.

use std::time::Duration;

use larder_protocol::pb::ContentId;

use crate::Store;
use crate::budget::Reservation;
use crate::index::{Entry, Group, Rule};

impl Store {
    /// Room within a rule's budget, for which its least recently used files go.
    pub(super) fn make_room_in_group(&self, group: u32, bytes: u64) -> Option<Reservation> {
        let budget = self.index.lock().groups()[group as usize].budget.clone();
        let mut room = budget.reservation();
        while !room.ensure(bytes) {
            self.evict_oldest(group, u64::MAX).then_some(())?;
        }
        Some(room)
    }

    /// Evicts a rule's least recently used idle file, if that was last used before `before`.
    fn evict_oldest(&self, group: u32, before: u64) -> bool {
        let victim = {
            let mut index = self.index.lock();
            let idle = |entry: &Entry| !entry.state.is_in_use() && !index.is_pinned(entry.state.peek().id);
            let mut oldest = index.groups()[group as usize].members.range(..before).map(|(_, cell)| *cell);
            let cell = oldest.find(|cell| index.ids.slab.inspect(*cell, idle) == Some(true));
            cell.and_then(|cell| index.ids.unpack(cell).cloned())
        };
        // It may be on any disk, so that is not waited for.
        victim.inspect(|entry| self.try_remove_if_unused(entry)).is_some()
    }

    /// Replaces a volume's rules. Files under a rule that is gone have no limits but the tier's.
    pub fn set_rules(&self, volume: &str, rules: Vec<Rule>) {
        self.index.lock().set_rules(volume, &rules);
    }

    /// Evicts a version now, or else as soon as it is clean and nobody uses it.
    pub fn evict(&self, id: ContentId) {
        self.memory.remove(id);
        let Some(entry) = self.index.lock().evict_later(id) else { return };
        self.release_if_dropped(&entry);
        let mut state = entry.state.write();
        self.prune(&entry, &mut state, Duration::ZERO);
        if state.id == id {
            self.remove_if_unused(&entry, &mut state);
        }
    }

    /// Evicts a volume's clean files on one disk, or those under rules with `tag`.
    pub fn invalidate(&self, disk: usize, volume: &str, tag: Option<&str>) {
        let tagged = |(_, group): &(u32, &Group)| tag.is_none_or(|tag| group.rule.tags.iter().any(|it| it == tag));
        let groups: Vec<_> = self.index.lock().groups_of(volume).filter(tagged).map(|(group, _)| group).collect();
        for entry in self.entries(|entry| entry.disk == disk && groups.contains(&entry.usage.lock().group)) {
            let state = entry.state.read();
            let clean = |id: &ContentId| state.view(*id).is_some_and(|view| !view.is_held());
            let ids: Vec<_> = state.ids().filter(clean).collect();
            drop(state);
            ids.into_iter().for_each(|id| self.evict(id));
        }
    }

    /// Without a working disk, memory has files that no entry speaks for.
    pub fn invalidate_memory(&self) {
        if self.disks.iter().any(|disk| !disk.is_healthy()) {
            self.memory.clear();
        }
    }

    /// Evicts what users and their rules no longer want. It waits for no disk, and leaves the rest to `collect`.
    pub fn enforce_rules(&self) {
        let to_evict: Vec<_> = self.index.lock().to_evict().iter().copied().collect();
        for (id, entry) in to_evict.into_iter().filter_map(|id| Some((id, self.entry(id)?))) {
            if let Some(mut state) = entry.state.try_write_deferring().filter(|state| state.id == id) {
                self.remove_if_unused(&entry, &mut state);
            }
        }
        let limits: Vec<_> = self.index.lock().groups().iter().map(|g| (g.rule.max_age, g.budget.clone())).collect();
        let now = self.index.lock().clock.tick();
        for (group, (max_age, budget)) in (0..).zip(limits) {
            while max_age.is_some_and(|age| self.evict_oldest(group, now.saturating_sub(age.as_micros() as u64))) {}
            while budget.is_overfull() && self.evict_oldest(group, u64::MAX) {}
        }
    }
}
