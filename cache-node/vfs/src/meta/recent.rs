//! The last sight of inodes that are no longer cached.

use std::{collections::HashMap, sync::Arc};

use larder_protocol::{Ino, pb::Inode};

const GENERATION: usize = 1024;

/// Two generations bound its size without any bookkeeping per entry.
#[derive(Default)]
pub struct Recent {
    young: HashMap<Ino, Arc<Inode>>,
    old: HashMap<Ino, Arc<Inode>>,
}

impl Recent {
    pub fn note(&mut self, inode: Arc<Inode>) {
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(inode.ino, inode);
    }

    pub fn get(&self, ino: Ino) -> Option<Arc<Inode>> {
        self.young.get(&ino).or_else(|| self.old.get(&ino)).cloned()
    }
}
