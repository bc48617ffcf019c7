//! Decides how the kernel reaches the bytes of a file that is being opened. No I/O.

use larder_vfs::files::Access;

/// Those of `open`.
#[derive(Clone, Copy)]
pub struct Flags(pub i32);

impl Flags {
    pub fn mode(self) -> i32 {
        self.0 & libc::O_ACCMODE
    }

    pub fn has(self, flag: i32) -> bool {
        self.0 & flag != 0
    }

    pub fn writes(self) -> bool {
        self.mode() != libc::O_RDONLY || self.has(libc::O_TRUNC)
    }

    /// `has_backing`: the node is open for passthrough, so a mapping would be one of the cache file.
    pub fn access(self, has_backing: bool) -> Access {
        match self.mode() {
            libc::O_RDWR if has_backing => Access::Untracked,
            _ if self.writes() => Access::Write,
            _ => Access::Read,
        }
    }

    /// Whether appends go through the page cache, because the descriptor could not be mapped otherwise. If one lands
    /// elsewhere than the kernel thinks, the file's size differs too, and the kernel drops its pages.
    pub fn caches_appends(self, can_map_direct: bool) -> bool {
        self.mode() != libc::O_WRONLY && !can_map_direct
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Io {
    /// Through the page cache, whose pages are still good if `keep`.
    Cached { keep: bool },
    /// Every read and write comes to us.
    Direct,
    /// The kernel reads the cache file itself.
    Passthrough { backing: u32 },
    /// As `Direct`, on a node that others have open for passthrough. Mappings go to the cache file.
    Joined { backing: u32 },
}

/// What the node's other opens tie it to.
#[derive(Clone, Copy, PartialEq)]
pub enum Tie {
    /// There are none, or they are of this very version.
    Current,
    /// Their file has followed a change from elsewhere.
    Followed,
    OtherVersion,
}

#[derive(Clone, Copy)]
pub struct Open {
    pub flags: Flags,
    pub tie: Tie,
    /// The node's, or one that is ready for it.
    pub backing: Option<u32>,
    /// The kernel's pages are of this version.
    pub has_pages: bool,
    pub was_refused: bool,
    pub can_map_direct: bool,
    /// It is read in long, exact ranges and has to be downloaded, so the kernel's read-ahead would only add to that.
    pub is_picked_from: bool,
}

impl Open {
    /// None if the caller must look the name up again, which will lead to an alias.
    pub fn io(self) -> Option<Io> {
        let Self { flags, .. } = self;
        // Appends land where this node says, not where the kernel would put its pages.
        let appends = flags.writes() && flags.has(libc::O_APPEND) && !flags.caches_appends(self.can_map_direct);
        Some(match (self.tie, self.backing) {
            // If that didn't help, as on a bind mount, go past the kernel's copy.
            (Tie::OtherVersion, _) if !self.was_refused => return None,
            (Tie::Current, Some(backing)) if !flags.writes() => Io::Passthrough { backing },
            (_, Some(backing)) => Io::Joined { backing },
            (Tie::OtherVersion, None) => Io::Direct,
            (_, None) if flags.mode() == libc::O_WRONLY || appends => Io::Direct,
            (_, None) if self.is_picked_from && self.can_map_direct && !flags.writes() => Io::Direct,
            (_, None) => Io::Cached { keep: self.has_pages },
        })
    }
}

#[cfg(test)]
mod tests {
    use libc::{O_APPEND, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};

    use super::{Io::*, *};

    fn open(flags: i32, tie: Tie, backing: Option<u32>) -> Open {
        Open {
            flags: Flags(flags),
            tie,
            backing,
            has_pages: true,
            was_refused: false,
            can_map_direct: true,
            is_picked_from: false,
        }
    }

    #[test]
    fn only_a_reader_of_the_current_version_passes_through() {
        assert_eq!(open(O_RDONLY, Tie::Current, Some(3)).io(), Some(Passthrough { backing: 3 }));
        for (flags, tie) in [(O_RDONLY, Tie::Followed), (O_RDWR, Tie::Current), (O_RDONLY | O_TRUNC, Tie::Current)] {
            assert_eq!(open(flags, tie, Some(3)).io(), Some(Joined { backing: 3 }));
        }
    }

    #[test]
    fn a_node_that_is_tied_to_another_version_is_refused_once_and_then_bypassed() {
        for (backing, second) in [(None, Direct), (Some(3), Joined { backing: 3 })] {
            let first = open(O_RDONLY, Tie::OtherVersion, backing);
            assert_eq!([first.io(), Open { was_refused: true, ..first }.io()], [None, Some(second)]);
        }
    }

    #[test]
    fn appends_bypass_the_page_cache_unless_that_would_forbid_a_mapping() {
        let io = |flags, can_map_direct| Open { can_map_direct, ..open(flags, Tie::Current, None) }.io().unwrap();
        assert_eq!([io(O_RDWR | O_APPEND, true), io(O_WRONLY, true), io(O_WRONLY | O_APPEND, false)], [Direct; 3]);
        let cached = [io(O_RDWR | O_APPEND, false), io(O_RDWR, true), io(O_RDONLY | O_APPEND, true)];
        assert_eq!(cached, [Cached { keep: true }; 3]);
    }
}
