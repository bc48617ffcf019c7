//! What a dirty version still has in common with the object that it began from.

use std::ops::Range;

use larder_protocol::pb::ContentId;

use crate::Store;
use crate::disk::Place;
use crate::format::{BLOCK, span};

impl Store {
    /// The bytes that no writer has touched, in order, whether or not they are cached. None of a version that this node
    /// does not hold. It looks at every block, so it may take a while.
    pub fn unchanged(&self, id: ContentId) -> Vec<Range<u64>> {
        let Some(entry) = self.entry(id) else { return Vec::new() };
        let state = entry.state.read();
        let Some(view) = state.view(id).filter(|view| view.is_held()) else { return Vec::new() };
        let (end, mut ranges) = (view.inherited.min(view.size), Vec::<Range<u64>>::new());
        for index in 0..end.div_ceil(BLOCK) {
            let bytes = index * BLOCK..index * BLOCK + span(index, end);
            let is_unchanged = match view.place(index) {
                Place::Absent => true,
                Place::File(block) | Place::Undo(block, _) => !block.own && u64::from(block.len) >= span(index, end),
                Place::Zeros | Place::Lost => false,
            };
            match ranges.last_mut() {
                _ if !is_unchanged => {}
                Some(last) if last.end == bytes.start => last.end = bytes.end,
                _ => ranges.push(bytes),
            }
        }
        ranges
    }
}
