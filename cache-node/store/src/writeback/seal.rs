//! Turning the live file into a version.

use std::os::unix::fs::FileExt;

use larder_protocol::pb::ContentId;

use super::{Editor, Start};
use crate::Result;
use crate::cache::{GRACE, next_used};
use crate::format::{BLOCK, Block, History, Op, State, Status, span};

impl Editor {
    pub fn is_untracked(&self) -> bool {
        self.entry.state.peek().is_untracked()
    }

    pub fn is_durable(&self) -> bool {
        self.entry.state.peek().is_durable()
    }

    /// From now on the file may change without our knowledge.
    pub fn mark_untracked(&self) {
        if let Ok(mut state) = self.lock()
            && state.edit().is_some_and(|edit| !edit.untracked)
        {
            self.store.commit_anyway(&self.entry, &mut state, vec![Op::Untracked(true)]);
        }
    }

    /// Makes the live file a version named `id`, unless it is one already. Returns the version that awaits publishing,
    /// with its size. `still_untracked` is asked once the file is locked.
    pub fn seal(
        &self,
        id: ContentId,
        durable: bool,
        still_untracked: impl Fn() -> bool,
    ) -> Result<Option<(ContentId, u64)>> {
        let facts = |history: &History| (history.durable, history.moved || history.is_untracked());
        let (was_durable, news) = self.entry.state.read().history.as_deref().map(facts).unwrap_or_default();
        // A record must not promise bytes that a power cut could take.
        if was_durable && news {
            self.with_file(|file| file.sync_data())?;
        }
        let mut state = self.lock()?;
        let untracked = state.is_untracked();
        let still_untracked = untracked && still_untracked();
        let mut copies = Vec::new();
        let unlocked = state.downgrade();
        let blocks =
            if untracked { self.compare(&unlocked, still_untracked, &mut copies) } else { self.sum(&unlocked) };
        state = unlocked.upgrade();
        let done = blocks.and_then(|blocks| {
            let mut ops = Vec::new();
            if !blocks.is_empty() || state.history.as_ref().is_some_and(|history| history.moved) {
                ops.extend(untracked.then(|| Op::Touch(blocks.iter().map(|(index, _)| *index).collect())));
                ops.extend([Op::Resize(state.layout.size), Op::Set(blocks), Op::Seal(id)]);
                ops.extend(copies.iter().map(|&(index, block, place)| Op::Keep(index, block, place)));
            }
            ops.extend((untracked && !still_untracked).then_some(Op::Untracked(false)));
            if ops.is_empty() { Ok(()) } else { self.commit(&mut state, ops) }
        });
        if done.is_err() {
            copies.into_iter().for_each(|(.., place)| self.disk().undo.free(place));
        }
        done?;
        let sealed = state.edit().and_then(|edit| edit.sealed).map(|id| (id, state.layout.size));
        drop(state);
        if (durable || (was_durable && news)) && sealed.is_some() {
            self.sync()?;
        }
        Ok(sealed)
    }

    /// Makes a replica's live file the version `id`, whether or not anything was put in it.
    pub fn seal_replica(&self, id: ContentId, durable: bool) -> Result<()> {
        self.mark_changed()?;
        self.store.abandon(id);
        self.seal(id, durable, || false).map(drop)
    }

    /// Turns a replica, made as a copy of the base, into this node's own edit. The copy is a version that nobody knows.
    pub fn take_over(&self, start: &Start) -> Result<()> {
        let copy = ContentId::random();
        self.seal_replica(copy, false)?;
        self.commit(&mut self.lock()?, vec![Op::SetStatus(copy, Status::Gone), start.begin()])
    }

    pub fn mark_changed(&self) -> Result<()> {
        let mut state = self.lock()?;
        let moved = state.history.as_ref().is_some_and(|history| history.moved);
        if moved { Ok(()) } else { self.commit(&mut state, vec![Op::Touch(Vec::new())]) }
    }

    /// The master has the sealed version `id`: it is the base from now on.
    pub fn publish(&self, id: ContentId) -> Result<()> {
        let mut state = self.lock()?;
        self.store.commit_anyway(&self.entry, &mut state, vec![Op::Publish(id)]);
        self.store.prune(&self.entry, &mut state, GRACE);
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.store.sync_entry(&self.entry)
    }

    /// Makes the records so far survive a power cut, which tell whose the file is. It does not keep the edit open.
    pub fn manifest_sync(&self) -> impl FnOnce() -> std::io::Result<()> + Send + use<> {
        let (store, disk) = (self.store.clone(), self.entry.disk);
        move || store.disks[disk].manifest.sync()
    }

    /// The base, and the version that awaits publishing, each with its size.
    pub fn versions(&self) -> Vec<(ContentId, u64)> {
        let state = self.entry.state.peek();
        let Some(edit) = state.edit() else { return Vec::new() };
        let sealed = edit.sealed.and_then(|id| Some((id, state.view(id)?.size)));
        [(edit.base.id, edit.base.size)].into_iter().chain(sealed).collect()
    }

    /// The touched blocks, each with its checksum.
    fn sum(&self, state: &State) -> Result<Vec<(u64, Block)>> {
        let touched = state.history.iter().flat_map(|history| &history.touched);
        let blocks = touched.filter_map(|index| Some((*index, state.layout.get(*index)?)));
        blocks
            // A change that failed before it wrote anything leaves the block as it was.
            .filter(|(_, block)| block.place().is_none())
            .map(|(index, block)| {
                Ok((index, if block.summed { block } else { Block::of(&self.raw(index, block.len.into())?, true) }))
            })
            .collect()
    }

    /// The blocks that differ from their checksums. With `copy`, the version gets its own copy of each, as far as
    /// there is room, because the next change will come without warning.
    fn compare(&self, state: &State, copy: bool, copies: &mut Vec<(u64, Block, u32)>) -> Result<Vec<(u64, Block)>> {
        let (mut changed, mut next, mut reserved) = (Vec::new(), 0, 0);
        while let Some(index) = self.with_file(|file| next_used(file, &state.layout, next))? {
            next = index + 1;
            let bytes = self.raw(index, span(index, state.layout.size))?;
            let touched = state.history.as_ref().is_some_and(|history| history.touched.contains(&index));
            let known = state.layout.get(index).unwrap_or(Block::of(&[], true));
            if !touched && self.check(index, known, &bytes).map_err(|error| self.failure(error))?.is_some() {
                continue;
            }
            let block = Block::of(&bytes, true);
            changed.push((index, block));
            reserved += block.charge();
            if copy
                && self.room.lock().ensure(reserved)
                && let Ok(place) = self.disk().undo.put(&bytes)
            {
                copies.push((index, block, place));
            }
        }
        Ok(changed)
    }

    fn raw(&self, index: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.with_file(|file| file.read_exact_at(&mut bytes, index * BLOCK))?;
        Ok(bytes)
    }
}
