//! The node's mounts: one FUSE mount for each volume in use, at `mounts/CLUSTER/VOLUME`, and pods' binds of it.
//!
//! Every call blocks.

mod restore;

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use larder_protocol::{
    Error, Result,
    handover::Holder,
    mount::{self, Entry},
    provision::{DRIVER, Location},
};
use parking_lot::Mutex;
use rustix::mount::MountFlags;

use crate::{bind, busy::Busy, metrics, namespaces, selinux, stuck::Stuck};

/// For a cache node that is starting. The kubelet tries again after that.
const SERVER_TIMEOUT: Duration = Duration::from_secs(3);
/// For work that involves a master. A call's few waits add up to less than the kubelet's two minutes.
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Health {
    Served,
    /// The cache node is away, and I/O waits for it.
    Waiting,
    Dead,
}

#[derive(Default)]
pub struct Mounts {
    kubelet_dir: PathBuf,
    /// The plugin's own folder.
    home: PathBuf,
    run_dir: PathBuf,
    /// By cluster.
    holders: Mutex<BTreeMap<String, Arc<Holder>>>,
    /// Pods' paths and volumes' mountpoints, taken in that order.
    busy: Busy<PathBuf>,
    stuck: Mutex<Stuck>,
    /// When each dead device could last not be restored.
    failed: Mutex<BTreeMap<(u32, u32), Instant>>,
    /// How often this plugin has restored each pod's path.
    restored: Mutex<BTreeMap<PathBuf, i64>>,
}

impl Mounts {
    /// Takes back from the cache nodes what an earlier plugin mounted.
    pub fn recover(kubelet_dir: &Path, run_dir: PathBuf) -> Result<Self> {
        let home = kubelet_dir.join("plugins").join(DRIVER);
        let staging = home.join("staging");
        let made = fs::DirBuilder::new().recursive(true).mode(0o750).create(&staging);
        made.map_err(|error| Error::from(error).context(format!("can't make {}", staging.display())))?;
        let home = mount::resolve(&home)?;
        for entry in fs::read_dir(home.join("staging"))? {
            bind::remove(&entry?.path())?;
        }
        let mounts = Self { kubelet_dir: mount::resolve(kubelet_dir)?, home, run_dir, ..Self::default() };
        let table = mount::table()?;
        // A reboot leaves the mountpoints behind.
        for base in mounts.bases().filter(|base| table.iter().all(|entry| entry.mountpoint != *base)) {
            mounts.release_if_unused(&base)?;
        }
        let deadline = Instant::now() + SERVER_TIMEOUT;
        for cluster in table.iter().filter_map(|entry| mounts.cluster_of(entry)) {
            let timeout = deadline.saturating_duration_since(Instant::now());
            if let Err(error) = mounts.connected_holder(cluster, timeout) {
                tracing::warn!(%error, "can't take back a mount");
            }
        }
        Ok(mounts)
    }

    pub fn publish(&self, location: &Location, target: &Path, flags: MountFlags, label: Option<&str>) -> Result<()> {
        let label = label.filter(|_| selinux::is_on());
        let target = bind::resolve(target)?;
        let _target = self.busy.take(target.clone(), TIMEOUT)?;
        let holder = self.connected_holder(&location.cluster, SERVER_TIMEOUT)?;
        if let Some(entry) = mount::at(&target)? {
            if !entry.is_larder() || holder.find(entry.device).is_some() || entry.source != location.volume {
                return check_same(&entry, location, flags | forced_flags(&holder, &entry));
            }
            bind::remove(&target)?;
        }
        let base = self.home.join("mounts").join(&location.cluster).join(folder_name(&location.volume));
        let _base = self.busy.take(base.clone(), TIMEOUT)?;
        let published = self.mount(&holder, location, &base, label).and_then(|()| {
            let directory = bind::open_subdir(&base, &location.subdir, TIMEOUT)?;
            fs::create_dir_all(&target)?;
            let forced = mount::at(&base)?.map_or(MountFlags::empty(), |entry| forced_flags(&holder, &entry));
            bind::bind(&directory, flags | forced, &self.staging(location), &target)
        });
        match published {
            Ok(()) => tracing::info!(volume = location.volume, target = %target.display(), "published"),
            Err(_) => self.release_if_unused(&base)?,
        }
        published
    }

    /// For whoever has the turn of the volume's own mount.
    fn staging(&self, location: &Location) -> PathBuf {
        self.home.join("staging").join(format!("{}_{}", location.cluster, folder_name(&location.volume)))
    }

    /// Sees to it that `base` is served, in place of a mount that has died.
    fn mount(&self, holder: &Holder, location: &Location, base: &Path, label: Option<&str>) -> Result<()> {
        if let Some(entry) = mount::at(base)? {
            match holder.find(entry.device) {
                Some(connection) if holder.is_served(&connection, TIMEOUT) => {
                    return label.map_or(Ok(()), |label| selinux::check(entry.device, label));
                }
                Some(_) => return Err(not_ready(&location.cluster)),
                None => tracing::warn!(volume = location.volume, "replacing a dead mount"),
            }
            bind::remove(base)?;
        }
        fs::create_dir_all(base)?;
        // Writable even for a read-only volume, because that setting can change; the cache node enforces it.
        let mounted = holder.mount_with(|| mount::mount_labelled(&location.volume, base, false, label), TIMEOUT);
        mounted.map(drop).map_err(|error| error.context(format!("can't mount volume {}", location.volume)))
    }

    pub fn unpublish(&self, target: &Path) -> Result<()> {
        let target = match bind::resolve(target) {
            Err(error) if error.errno == libc::ENOENT => return Ok(()),
            resolved => resolved?,
        };
        let _target = self.busy.take(target.clone(), SERVER_TIMEOUT)?;
        let table = mount::table()?;
        bind::remove(&target)?;
        if let Some(entry) = table.iter().rfind(|entry| entry.mountpoint == target) {
            tracing::info!(volume = entry.source, target = %target.display(), "unpublished");
            self.base_of(entry, &table).inspect(|base| self.sweep(&base.mountpoint, SERVER_TIMEOUT));
        }
        Ok(())
    }

    /// None if nothing of ours is mounted there.
    pub fn health_at(&self, path: &Path) -> Result<Option<Health>> {
        let Ok(path) = bind::resolve(path) else { return Ok(None) };
        Ok(mount::at(&path)?.filter(Entry::is_larder).map(|entry| self.health(&entry)))
    }

    fn health(&self, entry: &Entry) -> Health {
        let holders = self.holders.lock();
        let served = |holder: &Arc<Holder>| Some(holder.is_served(&*holder.find(entry.device)?, Duration::ZERO));
        match holders.values().find_map(served) {
            Some(true) => Health::Served,
            Some(false) => Health::Waiting,
            None => Health::Dead,
        }
    }

    /// Greets new cache nodes, which wait to hear what is mounted, and ends mounts that a crash left unused.
    pub fn maintain(&self) -> Result<()> {
        for folder in fs::read_dir(&self.run_dir).into_iter().flatten().flatten() {
            self.holder(&folder.file_name().to_string_lossy())?;
        }
        let lines = mount::lines_of(Path::new("/proc/self"))?;
        let table: Vec<_> = lines.iter().map(|line| line.entry.clone()).collect();
        // A new pod replaces the volume's own mount, and then only the older pods show the last one.
        let pods = namespaces::bare(&lines, |entry| self.is_pods(entry)).map(|line| &line.entry);
        let all = pods.chain(table.iter().filter(|entry| self.cluster_of(entry).is_some()));
        let unclaimed = all.filter(|entry| self.health(entry) == Health::Dead).map(|entry| (entry.device, entry));
        self.stuck.lock().maintain(&Vec::from_iter(BTreeMap::from_iter(unclaimed).into_values()));
        for base in self.bases().filter(|base| !self.is_used(base, &table)) {
            self.sweep(&base, Duration::ZERO);
        }
        // A dead mount may lie under the one that took its place.
        let topmost = table.iter().filter(|entry| self.is_pods(entry)).map(|entry| (&entry.mountpoint, entry));
        let topmost = BTreeMap::from_iter(topmost);
        self.restored.lock().retain(|path, _| topmost.contains_key(path));
        metrics::set_restored(self.restored.lock().iter().map(|(path, count)| (path.as_path(), *count)));
        let binds: Vec<_> = topmost.into_values().collect();
        let healths: Vec<_> = binds.iter().map(|entry| self.health(entry)).collect();
        let dead = binds.iter().zip(&healths).filter(|(_, health)| **health == Health::Dead);
        metrics::set_dead(dead.map(|(entry, _)| entry.mountpoint.as_path()));
        for (name, state) in [("served", Health::Served), ("waiting", Health::Waiting), ("dead", Health::Dead)] {
            metrics::set_mounts(name, healths.iter().filter(|health| **health == state).count());
        }
        Ok(())
    }

    /// Never fails: what it can't do now, `maintain` does later.
    fn sweep(&self, base: &Path, timeout: Duration) {
        if let Ok(_base) = self.busy.take(base.to_owned(), timeout)
            && let Err(error) = self.release_if_unused(base)
        {
            tracing::warn!(%error, path = %base.display(), "can't unmount an unused volume");
        }
    }

    fn release_if_unused(&self, base: &Path) -> Result<()> {
        let table = mount::table()?;
        if self.is_used(base, &table) {
            return Ok(());
        }
        if let Some(entry) = table.iter().rfind(|entry| entry.mountpoint == base) {
            let holder = self.cluster_of(entry).and_then(|cluster| self.holders.lock().get(cluster).cloned());
            if let Some(holder) = holder
                && let Some(connection) = holder.find(entry.device)
            {
                holder.release(&connection)?;
            }
        }
        bind::remove(base)
    }

    /// A pod's dead mount counts too, because only the folder `base` tells in which cluster to restore it.
    fn is_used(&self, base: &Path, table: &[Entry]) -> bool {
        let device = table.iter().rfind(|entry| entry.mountpoint == base).map(|entry| entry.device);
        // If the kubelet's folder shows in two places, so does the volume's own mount.
        let tail = Path::new(DRIVER).join(base.strip_prefix(&self.home).unwrap_or(base));
        let awaits = |entry: &Entry| {
            self.is_pods(entry) && base.ends_with(folder_name(&entry.source)) && self.health(entry) == Health::Dead
        };
        table.iter().any(|entry| (Some(entry.device) == device || awaits(entry)) && !entry.mountpoint.ends_with(&tail))
    }

    /// The volumes' own mountpoints, with or without a mount.
    fn bases(&self) -> impl Iterator<Item = PathBuf> {
        let folders = |path: PathBuf| fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        folders(self.home.join("mounts")).flat_map(folders)
    }

    /// A published volume, or the kubelet's bind of a `subPath` in one.
    fn is_pods(&self, entry: &Entry) -> bool {
        entry.is_larder()
            && entry.mountpoint.starts_with(&self.kubelet_dir)
            && !entry.mountpoint.starts_with(&self.home)
    }

    fn base_of<'a>(&self, bind: &Entry, table: &'a [Entry]) -> Option<&'a Entry> {
        table.iter().find(|entry| entry.device == bind.device && self.cluster_of(entry).is_some())
    }

    /// Some only for a volume's own mount.
    fn cluster_of<'a>(&self, entry: &'a Entry) -> Option<&'a str> {
        let folder = entry.mountpoint.parent().filter(|_| entry.is_larder())?;
        folder.file_name().filter(|_| folder.parent() == Some(&self.home.join("mounts")))?.to_str()
    }

    fn connected_holder(&self, cluster: &str, timeout: Duration) -> Result<Arc<Holder>> {
        let holder = self.holder(cluster)?.filter(|holder| holder.wait_for_server(timeout).is_ok());
        holder.ok_or_else(|| not_ready(cluster))
    }

    /// None if that cluster's cache node has never run here, so that misspelt names leave no threads behind.
    fn holder(&self, cluster: &str) -> Result<Option<Arc<Holder>>> {
        let folder = self.run_dir.join(cluster);
        let mut holders = self.holders.lock();
        if !holders.contains_key(cluster) && folder.is_dir() {
            holders.insert(cluster.to_owned(), Arc::new(Holder::start(folder.join("node.sock"))?));
        }
        Ok(holders.get(cluster).cloned())
    }
}

fn not_ready(cluster: &str) -> Error {
    let advice = format!("if this lasts, see `kubectl describe cachecluster {cluster}`");
    let message = format!("the cache node of CacheCluster {cluster} is not ready on this node; {advice}");
    Error::new(Error::UNAVAILABLE, message)
}

fn forced_flags(holder: &Holder, entry: &Entry) -> MountFlags {
    let skips_open = holder.find(entry.device).is_some_and(|connection| connection.skips_open());
    if skips_open { MountFlags::RDONLY } else { MountFlags::empty() }
}

/// A repeated call succeeds; one that asks for something else at the same path does not.
fn check_same(entry: &Entry, location: &Location, flags: MountFlags) -> Result<()> {
    let same = entry.is_larder()
        && entry.source == location.volume
        && subdir_of(entry) == location.subdir.join("/")
        && entry.read_only == flags.contains(MountFlags::RDONLY);
    let taken = format!("{} already has a mount with other settings", entry.mountpoint.display());
    if same { Ok(()) } else { Err(Error::new(libc::EEXIST, taken)) }
}

/// What a mount shows, from the volume's root.
fn subdir_of(entry: &Entry) -> String {
    // The kernel adds this once it has dropped the directory from its cache of names.
    entry.root.to_string_lossy().trim_end_matches("//deleted").trim_start_matches('/').to_owned()
}

/// A different, harmless name for each volume id.
fn folder_name(volume: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    volume.bytes().map(|byte| if plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02x}") }).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_volume_id_stays_one_name() {
        assert_eq!(super::folder_name("../pvc-1%"), "%2e%2e%2fpvc-1%25");
    }
}
