//! The memory limit of this process's control group, and the shares of it that buffers may take.

use std::{fs, path::Path, sync::LazyLock};

/// Version 1 shows the absence of a limit as a number near 2^63.
const UNLIMITED: u64 = 1 << 60;
const MIB: u64 = 1 << 20;

static LIMIT_AT_START: LazyLock<Option<u64>> = LazyLock::new(limit);

/// What holds data on its way. Together they take at most half of the limit, unless that is below 128 MiB.
#[derive(Debug, Clone, Copy)]
pub enum Buffers {
    ReadAhead,
    Loads,
    Uploads,
}

impl Buffers {
    pub const ALL: [Self; 3] = [Self::ReadAhead, Self::Loads, Self::Uploads];

    /// In bytes, and the same for the life of the process.
    pub fn size(self) -> u64 {
        self.size_under(*LIMIT_AT_START)
    }

    pub fn size_under(self, limit: Option<u64>) -> u64 {
        // An upload needs three parts of 8 MiB.
        let (tenths, least, most) = match self {
            Self::ReadAhead => (2, 24, 144),
            Self::Loads => (1, 8, 64),
            Self::Uploads => (2, 24, 192),
        };
        limit.map_or(most, |limit| (limit / MIB * tenths / 10).clamp(least, most)) * MIB
    }
}

/// The lowest of the limits on this process's group and those above it. Kubernetes can change it while we run.
pub fn limit() -> Option<u64> {
    limit_of(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

fn limit_of(groups: &str, root: &Path) -> Option<u64> {
    let of_line = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, names) = match controllers {
            "" => (root.to_owned(), &["memory.max", "memory.high"][..]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), &["memory.limit_in_bytes"][..])
            }
            _ => return None,
        };
        // A container may see only its own group, as the root.
        let folders = Path::new(group.trim_start_matches('/')).ancestors().map(|group| root.join(group));
        let files = folders.flat_map(|folder| names.iter().map(move |name| folder.join(name)));
        files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse::<u64>().ok()).min()
    };
    groups.lines().filter_map(of_line).min().filter(|limit| *limit < UNLIMITED)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        limit_of(groups, root.path())
    }

    #[test]
    fn both_versions_are_read_from_the_host_and_from_a_container() {
        assert_eq!(limit_with("0::/\n", &[("memory.max", "500"), ("memory.high", "max")]), Some(500));
        assert_eq!(limit_with("0::/pod/c\n", &[("pod/c/memory.max", "max"), ("pod/memory.max", "700")]), Some(700));
        assert_eq!(limit_with("0::/pod\n", &[("pod/memory.max", "max"), ("other/memory.max", "1")]), None);
        let first = "5:cpu,cpuacct:/a\n4:memory:/pod/c\n0::/\n";
        assert_eq!(limit_with(first, &[("memory/memory.limit_in_bytes", "300")]), Some(300));
        assert_eq!(limit_with(first, &[("memory/pod/c/memory.limit_in_bytes", "9223372036854771712")]), None);
    }

    #[test]
    fn buffers_take_at_most_half_of_a_limit() {
        let total = |limit| Buffers::ALL.iter().map(|buffers| buffers.size_under(limit)).sum::<u64>();
        for limit in [128, 200, 512, 1024, 1 << 20].map(|mib| mib * MIB) {
            assert!(total(Some(limit)) <= limit / 2);
        }
        assert_eq!(total(Some(1024 * MIB)), total(None));
    }
}
