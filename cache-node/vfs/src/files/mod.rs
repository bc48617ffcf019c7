//! Files that are open or being written on this node.
//!
//! A [`File`] is one version as its descriptors see it. Writes made here change it in place. A change made
//! elsewhere starts a new `File` and leaves the readers of the old one on their version, unless it has writers,
//! who must follow.

mod removals;
mod view;
mod writes;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use larder_data::interrupt::interruptible;
use larder_protocol::{
    Ino,
    pb::{self, Inode},
};
use parking_lot::{Mutex, MutexGuard};
pub use removals::Removals;
use tokio::time::Instant;
use view::Update;
pub use view::{View, content_id};

use crate::Result;

pub struct File {
    pub ino: Ino,
    view: Mutex<View>,
    /// Held through each change and publication. Shared by all versions of an inode.
    pub(crate) write_lock: Arc<tokio::sync::Mutex<WriteLock>>,
}

pub(crate) struct WriteLock {
    /// With the session that it was granted in.
    pub token: Option<(u64, pb::Token)>,
    /// Something was published that a power cut could lose.
    pub unsynced: bool,
    /// Something was published that a through mode still owes the source.
    pub unsent: bool,
    pub used: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug, serde::Serialize, serde::Deserialize)]
pub enum Access {
    Read,
    Write,
    /// Writable, and able to change the cache file unseen, through a mapping.
    Untracked,
}

impl File {
    fn new(inode: Arc<Inode>, write_lock: Option<Arc<tokio::sync::Mutex<WriteLock>>>) -> Arc<Self> {
        let fresh = || Arc::new(WriteLock { token: None, unsynced: false, unsent: false, used: Instant::now() }.into());
        Arc::new(Self { ino: inode.ino, view: View::of(inode).into(), write_lock: write_lock.unwrap_or_else(fresh) })
    }

    pub fn view(&self) -> MutexGuard<'_, View> {
        self.view.lock()
    }

    pub fn inode(&self) -> Arc<Inode> {
        self.view().inode.clone()
    }

    /// Whether it has changes to publish.
    pub fn is_written(&self) -> bool {
        self.view().written.is_some()
    }

    /// The call that has the lock may be waiting for the source.
    pub(crate) async fn lock_interruptibly(&self) -> Result<tokio::sync::MutexGuard<'_, WriteLock>> {
        interruptible(async { Ok(self.write_lock.lock().await) }).await
    }

    fn enter(self: &Arc<Self>, access: Access) -> Arc<Self> {
        let mut view = self.view();
        view.opens += 1;
        view.writers += u32::from(access != Access::Read);
        view.untracked += u32::from(access == Access::Untracked);
        self.clone()
    }
}

#[derive(Default)]
pub struct Files(Mutex<Table>);

#[derive(Default)]
struct Table {
    current: HashMap<Ino, Arc<File>>,
    superseded: Vec<Weak<File>>,
}

impl Table {
    fn observe(&mut self, inode: &Arc<Inode>) -> Option<Arc<File>> {
        let file = self.current.get(&inode.ino)?.clone();
        let mut view = file.view();
        view.relink(inode);
        match view.update_for(inode) {
            Update::Ignore => {}
            Update::Attributes => view.inode = inode.clone(),
            Update::Follow => view.follow(inode.clone()),
            Update::Supersede => {
                view.draft = None;
                let next = File::new(inode.clone(), Some(file.write_lock.clone()));
                if view.writes.is_unreported() {
                    next.view().writes = std::mem::take(&mut view.writes);
                }
                self.current.insert(inode.ino, next.clone());
                self.superseded.retain(|old| old.strong_count() > 0);
                self.superseded.push(Arc::downgrade(&file));
                return Some(next);
            }
        }
        drop(view);
        Some(file)
    }
}

impl Files {
    /// Brings news of an inode, and returns its current version if it is in use here.
    pub fn observe(&self, inode: &Arc<Inode>) -> Option<Arc<File>> {
        self.0.lock().observe(inode)
    }

    pub fn current(&self, ino: Ino) -> Option<Arc<File>> {
        self.0.lock().current.get(&ino).cloned()
    }

    /// Counts an open of the current version. [`Self::leave`] ends it.
    pub fn enter(&self, inode: &Arc<Inode>, access: Access) -> Arc<File> {
        let mut table = self.0.lock();
        let known = table.observe(inode);
        let new = || table.current.entry(inode.ino).insert_entry(File::new(inode.clone(), None)).get().clone();
        known.unwrap_or_else(new).enter(access)
    }

    /// Counts an open, from before a restart, of a version that has since been replaced.
    pub fn enter_superseded(&self, inode: Arc<Inode>) -> Arc<File> {
        let file = File::new(inode, None);
        self.0.lock().superseded.push(Arc::downgrade(&file));
        file.enter(Access::Read)
    }

    pub fn leave(&self, file: &Arc<File>, access: Access) {
        {
            let mut view = file.view();
            view.opens -= 1;
            view.writers -= u32::from(access != Access::Read);
            view.untracked -= u32::from(access == Access::Untracked);
        }
        self.drop_if_idle(file);
    }

    pub(crate) fn drop_if_idle(&self, file: &Arc<File>) {
        let mut table = self.0.lock();
        let view = file.view();
        let idle = view.opens == 0 && view.draft.is_none() && view.is_reported() && view.gone.is_empty();
        if idle
            && file.write_lock.try_lock().is_ok_and(|lock| lock.token.is_none())
            && table.current.get(&file.ino).is_some_and(|current| Arc::ptr_eq(current, file))
        {
            table.current.remove(&file.ino);
        }
    }

    /// For a volume that is no longer served. A draft refers to its volume, so neither would ever be freed.
    pub fn abandon(&self) {
        let _files = std::mem::take(&mut *self.0.lock());
    }

    /// The masters have been replaced by others, which know none of these files.
    pub fn mark_foreign(&self) {
        self.all_current().iter().for_each(|file| file.view().foreign = true);
    }

    /// The master has not kept this node's session, which is also how a restore or its power cut shows.
    pub fn mark_unverified(&self) {
        self.all_current().iter().for_each(|file| file.view().note_lapse());
    }

    pub(crate) fn all_current(&self) -> Vec<Arc<File>> {
        self.0.lock().current.values().cloned().collect()
    }

    pub(crate) fn all(&self) -> Vec<Arc<File>> {
        let table = self.0.lock();
        table.current.values().cloned().chain(table.superseded.iter().filter_map(Weak::upgrade)).collect()
    }

    /// Files that have changes to publish.
    pub fn written(&self) -> Vec<Ino> {
        self.all_current().iter().filter(|file| file.is_written()).map(|file| file.ino).collect()
    }
}
