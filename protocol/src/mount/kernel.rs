//! What the running kernel's FUSE offers.

use std::os::fd::AsRawFd;

use rustix::{
    fs::{Mode, OFlags},
    mount::{FsOpenFlags, fsconfig_create, fsconfig_set_string, fsopen},
};
use serde::{Deserialize, Serialize};

/// Something that newer kernels have. Mounts work without any of them.
pub struct Feature {
    pub name: &'static str,
    /// The Linux version that brought it.
    pub since: (u32, u32),
    /// What users notice where it is lacking.
    pub without: &'static str,
    field: InitField,
}

/// How the kernel's INIT request shows a feature.
enum InitField {
    Flag(u32),
    MinorVersion(u32),
}

pub const PASSTHROUGH: &str = "passthrough";

pub const FEATURES: [Feature; 4] = [
    Feature {
        name: PASSTHROUGH,
        since: (6, 9),
        without: "cached reads go through Larder, and are slower",
        field: InitField::Flag(37),
    },
    Feature {
        name: "resend",
        since: (6, 9),
        without: "Larder keeps a journal of the calls in flight, to finish them after a crash",
        field: InitField::Flag(39),
    },
    Feature {
        name: "direct-io-mmap",
        since: (6, 6),
        without: "a file that is open for reading and appending uses the page cache, so that it can be mapped",
        field: InitField::Flag(36),
    },
    Feature {
        name: "no-flush",
        since: (5, 16),
        without: "closing a file that was only read takes one more call",
        field: InitField::MinorVersion(35),
    },
];

/// The second word of flags is there only if the first has this bit.
const MORE_FLAGS: u64 = 1 << 30;

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    /// Names from [`FEATURES`].
    pub features: Vec<String>,
}

impl Kernel {
    /// Vendors add and remove features, so it asks the kernel. Only a process that may not mount goes by the version.
    /// It blocks.
    pub fn running() -> Self {
        let release = rustix::system::uname().release().to_string_lossy().into_owned();
        Self::new(release, init_request().ok().as_deref())
    }

    fn new(release: String, init: Option<&[u8]>) -> Self {
        let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
        let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        let has = |feature: &&Feature| init.map_or(version >= feature.since, |init| feature.field.is_in(init));
        let features = FEATURES.iter().filter(has).map(|feature| feature.name.to_owned()).collect();
        Self { release, features }
    }

    pub fn has(&self, name: &str) -> bool {
        self.features.iter().any(|feature| feature == name)
    }

    /// Each missing feature, with the version that has it and what follows from its absence.
    pub fn lacks(&self) -> Vec<String> {
        let describe = |Feature { name, since: (major, minor), without, .. }: &Feature| {
            format!("{name} (Linux {major}.{minor}): {without}")
        };
        FEATURES.iter().filter(|feature| !self.has(feature.name)).map(describe).collect()
    }
}

impl InitField {
    fn is_in(&self, init: &[u8]) -> bool {
        // After the 40 bytes of the header: major, minor, read-ahead, flags, and more flags.
        let word = |index: usize| {
            let bytes = init.get(40 + 4 * index..).and_then(<[u8]>::first_chunk);
            bytes.map_or(0, |bytes| u64::from(u32::from_ne_bytes(*bytes)))
        };
        let flags = if word(3) & MORE_FLAGS == 0 { word(3) } else { word(3) | word(4) << 32 };
        match *self {
            Self::Flag(bit) => flags >> bit & 1 == 1,
            Self::MinorVersion(minor) => word(1) >= minor.into(),
        }
    }
}

/// Of a file system that is never mounted, and ends with its descriptors.
fn init_request() -> rustix::io::Result<Vec<u8>> {
    let fuse = rustix::fs::open("/dev/fuse", OFlags::RDWR | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty())?;
    let context = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    let fd = fuse.as_raw_fd().to_string();
    for (key, value) in [("fd", fd.as_str()), ("rootmode", "40000"), ("user_id", "0"), ("group_id", "0")] {
        fsconfig_set_string(&context, key, value)?;
    }
    fsconfig_create(&context)?;
    let mut request = vec![0; 64 << 10];
    let length = rustix::io::read(&fuse, &mut request[..])?;
    request.truncate(length);
    Ok(request)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn init(words: &[u32]) -> Vec<u8> {
        [0; 40].into_iter().chain(words.iter().flat_map(|word| word.to_ne_bytes())).collect()
    }

    #[test]
    fn versions_compare_as_numbers() {
        let count = |release: &str| Kernel::new(release.into(), None).features.len();
        let releases = ["6.9.0", "6.18.44-generic", "7.0", "6.8.12", "6.1.0-37-amd64", "5.15.0-1", ""];
        assert_eq!(releases.map(count), [4, 4, 4, 2, 1, 0, 0]);
    }

    #[test]
    fn the_kernels_own_word_counts_for_more_than_its_version() {
        let features = |release: &str, words: &[u32]| Kernel::new(release.into(), Some(&init(words))).features;
        assert_eq!(features("5.14.0-570.el9", &[7, 38, 0, 1 << 30, 1 << 4]), ["direct-io-mmap", "no-flush"]);
        assert_eq!(features("6.12.0", &[7, 41, 0, 1 << 30, 1 << 7]), ["resend", "no-flush"]);
        assert_eq!(features("5.10.0", &[7, 32, 0, !(1 << 30)]), [""; 0]);
        let lacks = Kernel::new("6.8.0".into(), None).lacks();
        assert!(lacks.len() == 2 && lacks[0].starts_with("passthrough (Linux 6.9): cached reads"), "{lacks:?}");
    }
}
