//! What the volume's settings mean for one file, given its path.

use std::sync::Arc;

use larder_protocol::{
    pb::Inode,
    policy::{CacheMode, Ttl, VolumeSpec, WriteMode},
};

use super::Volume;
use crate::data::{CacheUse, FileRef, Placement, Rule};

impl Volume {
    pub(super) fn apply_rules(&self, spec: &VolumeSpec) {
        let limits = spec.rules.list().iter().map(|rule| Rule {
            path: rule.path.clone(),
            max_age: rule.max_age.map(|age| age.0),
            size: rule.size.map(|size| size.0),
            force_disk: rule.force_disk,
            tags: rule.tags.clone(),
        });
        self.data.set_rules(&self.id, limits.collect());
    }

    /// A file that has lost its place in the tree is under no rule.
    async fn ruled_path(&self, spec: &VolumeSpec, inode: &Inode) -> Option<String> {
        if spec.rules.is_empty() || inode.parent == 0 { None } else { self.names.path(inode).await.ok() }
    }

    /// Costs nothing in a volume that has no rules and a TTL.
    pub async fn placement(&self, inode: &Inode) -> Placement {
        let spec = self.spec();
        let rule = self.ruled_path(&spec, inode).await.and_then(|path| spec.rules.find(&path));
        let cache = match rule.map(|rule| rule.cache) {
            _ if spec.source.is_none() => CacheUse::Keep,
            Some(CacheMode::Off) => CacheUse::Off,
            Some(CacheMode::Mirror) => CacheUse::Mirror,
            _ if spec.ttl.0.is_zero() && self.ttl(&spec, inode).await.time.0.is_zero() => CacheUse::NoFill,
            _ => CacheUse::Keep,
        };
        Placement { auto_load: spec.auto_load, cache, rule: rule.map(|rule| rule.path.clone()).unwrap_or_default() }
    }

    async fn ttl(&self, spec: &VolumeSpec, inode: &Inode) -> Ttl {
        let (mut above, mut parent) = (Vec::new(), inode.parent);
        while parent != 0
            && above.len() < libc::PATH_MAX as usize
            && let Ok(directory) = self.names.inode(parent).await
        {
            parent = directory.value.parent;
            above.push(directory.value);
        }
        above.iter().rev().fold(Ttl::of(spec), |ttl, directory| ttl.at(directory)).at(inode)
    }

    pub async fn file_ref(self: &Arc<Self>, inode: &Inode) -> FileRef {
        self.placed(inode, self.placement(inode).await)
    }

    pub fn placed(self: &Arc<Self>, inode: &Inode, placement: Placement) -> FileRef {
        FileRef { origin: self.clone(), ino: inode.ino, content: inode.content.clone().unwrap_or_default(), placement }
    }

    /// `Cache` in a volume without a source.
    pub async fn write_mode(&self, inode: &Inode) -> WriteMode {
        let spec = self.spec();
        match self.ruled_path(&spec, inode).await {
            _ if spec.source.is_none() => WriteMode::Cache,
            Some(path) => spec.write_mode_at(&path),
            None => spec.write_mode,
        }
    }
}
