//! The `--cache-dir` of a local mount: the master's state, the sockets, and the default tier in `data/`.

use std::{
    collections::BTreeSet,
    env,
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use larder_protocol::{
    policy::{Medium, Tier},
    units::Size,
};
use serde::{Deserialize, Serialize};

use super::{
    held::Held,
    mountpoint::{real_path, refuse_url},
};
use crate::{
    machine,
    output::{Usage, bytes},
};

const RECORD: &str = "larder.json";
const MOUNT_LOCK: &str = "mount.lock";
const SERVER_LOCK: &str = "server.lock";
const VERSION: u32 = 1;
const MIN_SIZE: Size = Size(1 << 20);
const MAX_DEFAULT_SIZE: u64 = 100 << 30;

#[derive(clap::Args)]
#[command(next_help_heading = "Cache")]
pub struct Cache {
    /// Holds the cache, and writes that await upload [default: a folder for this source in ~/.cache/larder]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// How much to keep there [default: half of the free space at the first start, up to 100Gi]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// How much to keep in memory [default: 256Mi]
    #[arg(long, value_name = "SIZE")]
    memory_size: Option<Size>,
    /// Keep data here instead, or also if --cache-size is given; such as hdd:/mnt/big:2Ti; may be repeated
    #[arg(long = "tier", value_name = "MEDIUM:DIR:SIZE")]
    tiers: Vec<Tier>,
    /// Files up to this size are served from memory
    #[arg(long, value_name = "SIZE", default_value = "1Mi")]
    pub streaming_threshold: Size,
}

/// The flags with their paths resolved, and what earlier starts recorded. Nothing is made yet.
pub struct Layout {
    dir: PathBuf,
    flags: Cache,
    record: Record,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Record {
    version: u32,
    /// Chosen once, because the free space shrinks as the cache fills.
    default_size: Option<Size>,
    /// Those whose source has answered at some start.
    volumes: BTreeSet<String>,
    /// Every tier's folder that was ever used, for `larder recover`.
    folders: BTreeSet<PathBuf>,
}

/// Locked against a second `larder mount`.
pub struct Home {
    pub dir: PathBuf,
    _lock: Held,
}

impl Cache {
    pub fn resolve(mut self, volume: &str) -> Result<Layout> {
        let dir = self.cache_dir.take().map_or_else(|| default_parent().map(|parent| parent.join(volume)), Ok)?;
        let resolve = |dir: &Path| {
            refuse_url(dir, "a cache's folder must be on this machine, and can't be a URL")?;
            real_path(dir).with_context(|| format!("can't keep a cache in {}", dir.display()))
        };
        for tier in self.tiers.iter_mut().filter(|tier| is_disk(tier)) {
            tier.path = resolve(&tier.path)?;
        }
        let sizes = self.tiers.iter().filter(|tier| is_disk(tier)).map(|tier| ("--tier", tier.size));
        let mut sizes = sizes.chain(self.cache_size.map(|size| ("--cache-size", size)));
        if let Some((flag, size)) = sizes.find(|(_, size)| *size < MIN_SIZE) {
            bail!(Usage(format!("{flag}: {} bytes is too small for a cache; give a size like 10Gi", size.0)));
        }
        if self.memory_size.is_some() && !self.tiers.iter().all(is_disk) {
            bail!(Usage("--memory-size and --tier memory:SIZE say the same; give one of them".into()));
        }
        let folders: Vec<_> = self.tiers.iter().filter(|tier| is_disk(tier)).map(|tier| &tier.path).collect();
        if let Some((_, twice)) = folders.iter().enumerate().find(|(index, path)| folders[..*index].contains(path)) {
            bail!(Usage(format!("--tier names {} twice; give each tier a folder of its own", twice.display())));
        }
        let dir = resolve(&dir)?;
        Ok(Layout { record: Record::read(&dir)?, dir, flags: self })
    }
}

impl Layout {
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.flags.tiers.iter().filter(|tier| is_disk(tier)).map(|tier| &*tier.path).chain([&*self.dir])
    }

    pub fn has_served(&self, volume: &str) -> bool {
        self.record.volumes.contains(volume)
    }

    /// Makes and locks the folder, and returns the tiers, fastest first.
    pub fn open(&self, volume: &str) -> Result<(Home, Vec<Tier>)> {
        let Self { dir, flags, .. } = self;
        let locked = lock(dir, MOUNT_LOCK, Duration::from_millis(500))?;
        let mut record = Record::read(dir)?;
        let mut tiers = flags.tiers.clone();
        if tiers.iter().all(is_disk) {
            let size = flags.memory_size.unwrap_or(Size(256 << 20));
            tiers.push(Tier { medium: Medium::Memory, path: PathBuf::new(), size });
        }
        if flags.cache_size.is_some() || !tiers.iter().any(is_disk) {
            let half = Size((machine::free_space(dir)? / 2).clamp(MIN_SIZE.0, MAX_DEFAULT_SIZE) >> 20 << 20);
            let size = flags.cache_size.unwrap_or_else(|| *record.default_size.get_or_insert(half));
            tiers.insert(0, Tier { medium: Medium::Ssd, path: dir.join("data"), size });
        }
        tiers.retain(|tier| tier.size.0 > 0);
        tiers.sort_by_key(|tier| tier.medium);

        let known = (record.volumes.len(), record.folders.len());
        record.volumes.insert(volume.into());
        // Relative where they are inside, so that a moved cache can be recovered.
        let folders = tiers.iter().filter(|tier| is_disk(tier)).map(|tier| &tier.path);
        record.folders.extend(folders.map(|path| path.strip_prefix(dir).unwrap_or(path).into()));
        // A full disk must not keep a warm cache from starting.
        if known != (record.volumes.len(), record.folders.len()) || record.default_size != self.record.default_size {
            record
                .write(dir)
                .with_context(|| format!("can't write in {}; choose another --cache-dir", dir.display()))?;
        }
        let home = dir.clone();
        let restore = move || {
            let locked = lock(&home, MOUNT_LOCK, Duration::ZERO)?;
            record.write(&home).map(|()| locked)
        };
        Ok((Home { dir: dir.clone(), _lock: Held::new(locked.into(), dir.join(MOUNT_LOCK), restore)? }, tiers))
    }
}

impl Record {
    fn read(dir: &Path) -> Result<Self> {
        let path = dir.join(RECORD);
        let record: Self = match fs::read(&path) {
            // All of it can be worked out again.
            Ok(bytes) => serde_json::from_slice(&bytes).unwrap_or_default(),
            Err(error) if error.kind() == ErrorKind::NotFound => Self::default(),
            Err(error) => return Err(unusable(dir, error)),
        };
        if record.version > VERSION {
            bail!("{} was written by a newer Larder; upgrade, or choose another --cache-dir", dir.display());
        }
        Ok(Self { version: VERSION, ..record })
    }

    fn write(&self, dir: &Path) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(&serde_json::to_vec_pretty(self)?)?;
        file.persist(dir.join(RECORD))?;
        Ok(())
    }
}

pub fn default_parent() -> Result<PathBuf> {
    let xdg = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = xdg.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(cache.context("this user has no home directory; give --cache-dir")?.join("larder"))
}

pub fn handover_socket(dir: &Path) -> PathBuf {
    dir.join("node.sock")
}

/// The tiers' folders of a `--cache-dir`. Any other folder is taken to be a tier's.
pub fn data_folders(dir: &Path) -> Result<Vec<PathBuf>> {
    // A tier's folder has a `data` too.
    if dir.join("format").is_file() {
        return Ok(vec![dir.into()]);
    }
    let mut folders = Record::read(dir)?.folders;
    folders.insert("data".into());
    let folders: Vec<_> = folders.iter().map(|folder| dir.join(folder)).filter(|folder| folder.is_dir()).collect();
    Ok(if folders.is_empty() { vec![dir.into()] } else { folders })
}

/// Waits for the child of a killed supervisor to be gone too.
pub fn lock_for_server(dir: &Path) -> Result<Held> {
    let (locked, home) = (lock(dir, SERVER_LOCK, Duration::from_secs(10))?, dir.to_owned());
    Held::new(locked.into(), dir.join(SERVER_LOCK), move || lock(&home, SERVER_LOCK, Duration::ZERO))
}

/// Makes it if need be. It is private, because cached files have lost their permissions.
pub fn open_folder(dir: &Path) -> io::Result<File> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    File::open(dir)
}

/// A line for each tier that is larger than its disk, or than what is free there when it begins.
pub fn remarks_on_sizes(tiers: &[Tier]) -> Vec<String> {
    let mut remarks = Vec::new();
    for tier in tiers.iter().filter(|tier| is_disk(tier)) {
        let Ok(stats) = rustix::fs::statvfs(machine::existing_ancestor(&tier.path)) else { continue };
        let [total, free] = [stats.f_blocks, stats.f_bavail].map(|blocks| blocks.saturating_mul(stats.f_frsize));
        // Of a tier that has been used, only the server knows how much it holds already.
        if total > 0 && tier.size.0 > if tier.path.exists() { total } else { free } {
            let (size, path) = (bytes(tier.size.0), tier.path.display());
            let room = format!("the disk of {path} has room for ({} free of {})", bytes(free), bytes(total));
            remarks.push(format!("the cache size of {size} is more than {room}; it holds what fits"));
        }
    }
    remarks
}

fn lock(dir: &Path, name: &str, timeout: Duration) -> Result<File> {
    let file = open_folder(dir).and_then(|_| File::create(dir.join(name))).map_err(|error| unusable(dir, error))?;
    let deadline = Instant::now() + timeout;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => bail!("can't lock {}: {error}", dir.display()),
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(10)),
            Err(_) => bail!("another `larder mount` is using {}; give each its own --cache-dir", dir.display()),
        }
    }
}

fn unusable(dir: &Path, error: io::Error) -> anyhow::Error {
    anyhow!("can't keep a cache in {}: {error}; choose another --cache-dir", dir.display())
}

fn is_disk(tier: &Tier) -> bool {
    tier.medium != Medium::Memory
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        cache: Cache,
    }

    fn layout(dir: &Path, flags: &str) -> Result<Layout> {
        let line = ["x", "--cache-dir", dir.to_str().unwrap()].into_iter().chain(flags.split_whitespace());
        Flags::parse_from(line).cache.resolve("v")
    }

    #[test]
    fn flags_become_tiers_fastest_first() {
        let dir = tempfile::tempdir().unwrap();
        let tiers = |flags| {
            let (_, tiers) = layout(dir.path(), flags).unwrap().open("v").unwrap();
            tiers.iter().map(|tier| format!("{} {}", tier.medium, tier.size)).collect::<Vec<_>>()
        };
        assert_eq!(tiers("--cache-size 1G"), ["memory 256Mi", "ssd 1Gi"]);
        assert_eq!(tiers("--tier hdd:/h:2G --memory-size 0"), ["hdd 2Gi"]);
        assert_eq!(tiers("--tier hdd:/h:2G --tier memory:1M --cache-size 1G"), ["memory 1Mi", "ssd 1Gi", "hdd 2Gi"]);
    }

    #[test]
    fn a_folder_serves_one_mount_and_remembers_its_volumes() {
        let dir = tempfile::tempdir().unwrap();
        let _first = layout(dir.path(), "").unwrap().open("v").unwrap();
        let second = layout(dir.path(), "").unwrap();
        assert!(second.has_served("v") && !second.has_served("w"));
        assert!(second.open("v").err().unwrap().to_string().contains("another `larder mount`"));
    }

    #[test]
    fn a_tiers_folder_is_told_from_a_cache_dir() {
        let dir = tempfile::tempdir().unwrap();
        let tier = dir.path().join("data");
        fs::create_dir_all(tier.join("data")).unwrap();
        fs::write(tier.join("format"), "").unwrap();
        assert_eq!([data_folders(dir.path()).unwrap(), data_folders(&tier).unwrap()], [[tier.clone()], [tier]]);
    }

    #[test]
    fn a_newer_record_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(RECORD), r#"{"version": 2}"#).unwrap();
        assert!(layout(dir.path(), "").err().unwrap().to_string().contains("newer"));
    }
}
