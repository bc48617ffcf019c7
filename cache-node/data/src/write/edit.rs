//! From a version to a draft of the next one.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures::FutureExt;
use larder_protocol::{Ino, pb};
use larder_store::{Base, Editor, Label, Purpose, Shortage, Start, Status, Stop, Store};
use tokio::time::{Instant, sleep};

use super::Draft;
use crate::interrupt::interruptible;
use crate::peer::keep_retryable;
use crate::read::{Fetcher, Role, Search};
use crate::{Data, Error, FileRef, Result};

const POLL: Duration = Duration::from_millis(20);
/// Files that were just closed are released a moment later.
const RELEASE: Duration = Duration::from_secs(1);
/// Uploads that show no progress for this long are taken to be stuck.
const STALL: Duration = Duration::from_secs(20);
const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// A writer's wait for room.
pub struct Wait {
    began: Instant,
    progress: (u64, Instant),
}

impl Wait {
    pub fn new() -> Self {
        Self { began: Instant::now(), progress: (0, Instant::now()) }
    }

    /// Returns when it is worth trying again.
    pub async fn after(&mut self, data: &Data, shortage: Shortage) -> Result<()> {
        if data.set_aside_unknown().await {
            return Ok(());
        }
        let progress = data.upload_progress.load(Relaxed);
        if progress != self.progress.0 {
            self.progress = (progress, Instant::now());
        }
        let retryable = match shortage {
            Shortage::Uploading => self.progress.1.elapsed() < STALL && self.began.elapsed() < LONGEST_WAIT,
            Shortage::InUse => self.began.elapsed() < RELEASE,
            Shortage::Full => false,
        };
        match shortage {
            _ if retryable => interruptible(sleep(POLL).map(Ok)).await,
            Shortage::Uploading => Err(Error::UploadsStalled),
            _ => Err(Stop::Short(shortage).into()),
        }
    }
}

pub fn uploads_stalled() -> Error {
    Error::UploadsStalled
}

fn start(file: &FileRef, label: &Label) -> Start {
    let pb::Content { size, dirty, ref object, .. } = file.content;
    Start {
        label: label.clone(),
        base: Base { id: file.content.content_id(), size, dirty, object: object.clone() },
        rule: file.placement.rule.clone(),
        purpose: Purpose::Write,
        uploads: file.origin.uploads(),
    }
}

/// Whether an edit first tries the file that holds its base.
#[derive(Debug, Clone, Copy, PartialEq)]
enum InPlace {
    Skip,
    Try,
    /// If that file won't do, it makes way for the new one, which stands for the base too.
    TryOrAbandon,
}

/// What an edit begins in otherwise.
#[derive(Debug, Clone, Copy, PartialEq)]
enum NewFile {
    Empty,
    /// Empty, which the base is not.
    Truncated,
    /// Its blocks come from the source when they are needed.
    Sparse,
    /// The source lacks the base, so all that was written is copied.
    Copy,
}

enum Begun {
    Editing(Editor),
    Short(Shortage),
    /// The base has to come from another node first, or the master has to say where it is.
    Elsewhere,
}

/// `backed` are the inodes for which the kernel has the base's file. Only `ino` may see the writes, and it must.
fn choose(base: &Base, keep: u64, ino: Ino, backed: &[Ino]) -> (InPlace, NewFile) {
    let new = match (keep, base.size) {
        (0, 0) => NewFile::Empty,
        (0, _) => NewFile::Truncated,
        _ if base.dirty => NewFile::Copy,
        _ => NewFile::Sparse,
    };
    let in_place = match new {
        _ if backed.iter().any(|other| *other != ino) => InPlace::Skip,
        NewFile::Empty => InPlace::Skip,
        NewFile::Truncated if backed.is_empty() => InPlace::Skip,
        NewFile::Truncated | NewFile::Copy => InPlace::Try,
        NewFile::Sparse => InPlace::TryOrAbandon,
    };
    (in_place, new)
}

fn try_in_place(store: &Arc<Store>, start: &Start, how: InPlace) -> Result<Option<Editor>> {
    let id = start.base.id;
    // A hint from before the upload names an object that lacks what has been evicted since.
    let outdated = start.base.dirty && store.status(id) == Some(Status::Clean) && !store.residency(id).complete;
    let editor = if outdated { None } else { store.edit_in_place(start)? };
    if editor.is_none() && how == InPlace::TryOrAbandon {
        store.abandon(id);
    }
    Ok(editor)
}

impl Data {
    /// A draft of `file.content` cut to `keep` bytes. It fetches nothing from the source. If the store has that
    /// version, its file is changed in place, so that those who read it by passthrough see each write.
    pub async fn edit(self: &Arc<Self>, file: FileRef, label: Label, keep: u64) -> Result<Draft> {
        let (placement, size) = (file.placement.clone(), file.content.size);
        let base = Fetcher::new(self, file, Role::Load);
        let keep = keep.min(size);
        let (search, mut wait) = (Search::new(self), Wait::new());
        let editor = loop {
            let file = base.file();
            match self.begin(&file, &label, keep).await? {
                Begun::Editing(editor) => break editor,
                Begun::Short(shortage) => wait.after(self, shortage).await?,
                Begun::Elsewhere => match self.pull(&file.content).await {
                    Ok(()) => {}
                    Err(error @ Error::Full(_)) => return Err(error),
                    Err(Error::Busy(_)) => wait.after(self, Shortage::Uploading).await?,
                    Err(error) => search.after(&base, &file.content, error).await?,
                },
            }
        };
        let file = FileRef { placement, ..base.file() };
        drop(base);
        let draft = Draft::new(self.clone(), editor, file);
        if draft.size() > keep
            && let Err(error) = draft.truncate(keep).await
        {
            draft.discard().await;
            return Err(error);
        }
        Ok(draft)
    }

    async fn begin(self: &Arc<Self>, file: &FileRef, label: &Label, keep: u64) -> Result<Begun> {
        let start = start(file, label);
        let (store, id) = (self.store.clone(), start.base.id);
        let (in_place, otherwise) = choose(&start.base, keep, label.ino, &store.backed_inodes(id));
        if in_place != InPlace::Skip && store.status(id).is_some() {
            let (store, start) = (store.clone(), start.clone());
            if let Some(editor) = store.queue_of(id).run(move || try_in_place(&store, &start, in_place)).await?? {
                return Ok(Begun::Editing(editor));
            }
        }
        if otherwise == NewFile::Copy {
            // If the version is here, it is damaged, or under later writes that came to nothing.
            let Some(export) = store.export(id, None) else { return Ok(Begun::Elsewhere) };
            let editor = self.assemble(self.pieces(export, false, Some(file))).await?;
            let taken = editor.queue().spawn(move || editor.take_over(&start).map(|()| editor));
            return Ok(Begun::Editing(taken.await??));
        }
        let (disk, sparse) = (store.disk_to_write(0), otherwise == NewFile::Sparse);
        let new = store.queue(Some(disk)).run(move || {
            let editor = store.edit_anew(&start, disk, if sparse { start.base.size } else { 0 }, sparse)?;
            if otherwise == NewFile::Truncated {
                editor.mark_changed()?;
            }
            Ok(editor)
        });
        match new.await? {
            Ok(editor) => Ok(Begun::Editing(editor)),
            Err(Stop::Short(shortage)) => Ok(Begun::Short(shortage)),
            Err(stop) => Err(stop.into()),
        }
    }

    /// Copies a dirty version from one of its holders.
    async fn pull(self: &Arc<Self>, content: &pb::Content) -> Result<()> {
        let mut failure = self.peers.absence(&content.holders);
        if self.store.status(content.content_id()) == Some(Status::Clean) {
            return Err(Error::NOT_HERE);
        }
        for holder in self.peers.others(&content.holders) {
            match async { self.receive(self.peers.export(&holder, content.content_id()).await?).await }.await {
                Ok(()) => return Ok(()),
                Err(error @ (Error::Full(_) | Error::Busy(_))) => return Err(error),
                Err(error) => keep_retryable(&mut failure, error),
            }
        }
        Err(failure)
    }

    /// Takes up what `unpublished` lists. `file.content` is its base, or its sealed version if the master has that.
    pub async fn resume(self: &Arc<Self>, file: FileRef) -> Result<Draft> {
        let (store, volume) = (self.store.clone(), file.origin.volume().to_owned());
        let (ino, id) = (file.ino, file.content.content_id());
        let editor = store.queue_to_resume(&volume, ino).spawn(move || store.resume(&volume, ino, id)).await??;
        self.volumes.register(&file.origin);
        Ok(Draft::new(self.clone(), editor, file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(size: u64, dirty: bool, keep: u64, backed: &[Ino]) -> (InPlace, NewFile) {
        choose(&Base { size, dirty, ..Base::default() }, keep, 7, backed)
    }

    #[test]
    fn bytes_that_are_kept_are_changed_in_place_if_they_can_be() {
        assert_eq!(chosen(9, false, 5, &[]), (InPlace::TryOrAbandon, NewFile::Sparse));
        assert_eq!(chosen(9, true, 5, &[7]), (InPlace::Try, NewFile::Copy));
    }

    #[test]
    fn a_truncation_needs_the_old_file_only_for_those_who_have_it_open() {
        for dirty in [false, true] {
            assert_eq!(chosen(9, dirty, 0, &[]), (InPlace::Skip, NewFile::Truncated));
            assert_eq!(chosen(9, dirty, 0, &[7]), (InPlace::Try, NewFile::Truncated));
            assert_eq!(chosen(0, dirty, 0, &[7]), (InPlace::Skip, NewFile::Empty));
        }
    }

    #[test]
    fn a_file_that_another_inode_has_open_is_left_alone() {
        for backed in [&[8][..], &[7, 8], &[0]] {
            assert_eq!(chosen(9, false, 9, backed), (InPlace::Skip, NewFile::Sparse));
            assert_eq!(chosen(9, true, 0, backed), (InPlace::Skip, NewFile::Truncated));
        }
    }
}
