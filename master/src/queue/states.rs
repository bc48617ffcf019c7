//! How a queued inode or a claimed key stands with the source. These decide the next step, and read nothing.

use larder_protocol::{Ino, pb};

use crate::namespace::{Claim, InodeRecord};

#[derive(Debug, PartialEq)]
pub enum DirectoryState {
    /// The source has nothing of it.
    New,
    /// The source has it under another prefix.
    Moved,
    /// It is at its prefix and queued, so it may have been away and come back.
    Queued,
    InPlace,
}

impl DirectoryState {
    pub fn of(node: &InodeRecord, key: &str) -> Self {
        match &node.dir.prefix {
            None => Self::New,
            Some(prefix) if prefix != key => Self::Moved,
            Some(_) if node.queued != 0 => Self::Queued,
            Some(_) => Self::InPlace,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum FileState {
    /// The source lacks this version.
    Dirty(pb::Content),
    /// The source has it as this object, under another key.
    Moved(Option<pb::Object>),
    InPlace,
}

impl FileState {
    pub fn of(node: &InodeRecord, key: &str) -> Self {
        // The blocks that no writer has touched are where the file's object is now.
        let object = node.content().and_then(|content| content.object.clone());
        match node.to_upload().filter(|content| content.dirty) {
            Some(content) => Self::Dirty(pb::Content { object, ..content.clone() }),
            None if object.as_ref().is_some_and(|object| object.key == key) => Self::InPlace,
            None => Self::Moved(object),
        }
    }
}

/// Of the key that a file is to be stored at.
#[derive(Debug, PartialEq)]
pub enum TargetState {
    /// A task or another inode has it.
    Taken(Claim),
    /// It may be written, if it still has this.
    Free(Option<pb::Object>),
}

impl TargetState {
    pub fn of(node: &InodeRecord, key: &str, claim: Option<Claim>) -> Self {
        match claim {
            Some(claim) if claim.is_against(node.inode.ino) => Self::Taken(claim),
            Some(Claim { garbage: Some(garbage), .. }) => Self::Free(Some(garbage)),
            _ => Self::Free(node.own_object().filter(|object| object.key == key).cloned()),
        }
    }
}

/// What keeps a key claimed.
#[derive(Debug, PartialEq)]
pub enum ClaimState {
    Task(u64),
    /// This inode still needs what is there.
    Owned(Ino),
    UnwantedMarker,
    UnwantedObject,
}

impl ClaimState {
    pub fn of(key: &str, claim: &Claim) -> Self {
        match claim.garbage {
            _ if claim.task != 0 => Self::Task(claim.task),
            None => Self::Owned(claim.owner),
            Some(_) if key.ends_with('/') => Self::UnwantedMarker,
            Some(_) => Self::UnwantedObject,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::namespace::tests::object;

    fn file(stored_at: Option<&str>, dirty: bool) -> InodeRecord {
        let content = pb::Content { object: stored_at.map(|key| object(key, 1).1), dirty, ..Default::default() };
        InodeRecord { inode: pb::Inode { ino: 7, content: Some(content), ..Default::default() }, ..Default::default() }
    }

    #[test]
    fn a_directory_stands_by_its_prefix() {
        let state = |prefix: Option<&str>, queued| {
            let mut node = InodeRecord { queued, ..Default::default() };
            node.dir.prefix = prefix.map(Into::into);
            DirectoryState::of(&node, "d/")
        };
        assert_eq!(state(None, 1), DirectoryState::New);
        assert_eq!([state(Some("e/"), 0), state(Some("e/"), 1)], [DirectoryState::Moved, DirectoryState::Moved]);
        assert_eq!([state(Some("d/"), 0), state(Some("d/"), 1)], [DirectoryState::InPlace, DirectoryState::Queued]);
    }

    #[test]
    fn a_file_is_uploaded_if_dirty_and_copied_if_moved() {
        assert_eq!(FileState::of(&file(Some("a"), false), "a"), FileState::InPlace);
        assert_eq!(FileState::of(&file(Some("a"), false), "b"), FileState::Moved(Some(object("a", 1).1)));
        let written = file(Some("a"), true);
        assert_eq!(FileState::of(&written, "a"), FileState::Dirty(written.content().unwrap().clone()));
    }

    #[test]
    fn of_an_unfinished_file_only_the_last_finished_version_goes() {
        let mut open = file(Some("a"), true);
        open.unfinished = Some(Default::default());
        assert_eq!(FileState::of(&open, "a"), FileState::InPlace);
        assert_eq!(FileState::of(&open, "b"), FileState::Moved(Some(object("a", 1).1)));
        let finished = pb::Content { size: 5, dirty: true, ..Default::default() };
        open.unfinished.as_mut().unwrap().finished = Some(finished.clone());
        let sent = pb::Content { object: Some(object("a", 1).1), ..finished };
        assert_eq!(FileState::of(&open, "a"), FileState::Dirty(sent));
    }

    #[test]
    fn a_file_replaces_only_garbage_or_its_own_object() {
        let (node, garbage) = (file(Some("a"), true), Some(object("b", 2).1));
        for claim in [Claim { owner: 8, ..Default::default() }, Claim { owner: 7, task: 1, ..Default::default() }] {
            assert_eq!(TargetState::of(&node, "a", Some(claim.clone())), TargetState::Taken(claim));
        }
        for claim in [None, Some(Claim { owner: 7, ..Default::default() })] {
            assert_eq!(TargetState::of(&node, "a", claim), TargetState::Free(Some(object("a", 1).1)));
        }
        let unwanted = Claim { garbage: garbage.clone(), ..Default::default() };
        assert_eq!(TargetState::of(&node, "b", Some(unwanted)), TargetState::Free(garbage));
        assert_eq!(TargetState::of(&node, "b", None), TargetState::Free(None));
        assert_eq!(TargetState::of(&InodeRecord { foreign: true, ..node }, "a", None), TargetState::Free(None));
    }

    #[test]
    fn a_claim_waits_for_its_task_before_anything_else() {
        let unwanted = Claim { garbage: Some(object("a", 1).1), ..Default::default() };
        assert_eq!(ClaimState::of("a", &Claim { task: 3, ..unwanted.clone() }), ClaimState::Task(3));
        assert_eq!(ClaimState::of("a", &Claim { owner: 7, ..Default::default() }), ClaimState::Owned(7));
        assert_eq!(ClaimState::of("a", &unwanted), ClaimState::UnwantedObject);
        assert_eq!(ClaimState::of("a/", &unwanted), ClaimState::UnwantedMarker);
    }
}
