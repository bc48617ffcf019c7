//! What `/proc` tells of the processes that use a mount: their descriptors, mappings, signals and groups.
//!
//! A process closes files in `execve` while it holds a lock that most of its files in `/proc` need. So `status`, which
//! needs none, is always read first.

use std::{
    fs::{self, File},
    mem::MaybeUninit,
    os::unix::fs::FileExt,
    sync::LazyLock,
};

use rustix::{
    fs::{AtFlags, Mode, OFlags, RawDir, StatxFlags},
    io::Errno,
};

/// With more new process ids than this, listing those in use is quicker than trying each.
const FEW: u32 = 64;
const MAX_ANCESTORS: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Running,
    Executing,
    Exiting,
}

#[derive(Clone, Copy)]
pub struct Thread {
    pub id: u32,
    pub process: u32,
    parent: u32,
    pub stage: Stage,
}

/// A file as `stat` shows it. Its number has two forms if it was opened through an alias.
#[derive(Clone, Copy)]
pub struct Target {
    pub device: (u32, u32),
    pub numbers: [u64; 2],
}

/// The descriptors that a process has for writing a file.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub enum Holds {
    Nothing,
    /// Only such as `fork` copies although they were not meant for a child.
    CloseOnExec,
    Inheritable,
}

/// The latest id that a process or thread was given, or 0. Only those that get theirs later can inherit what is opened now.
pub fn last_id() -> u32 {
    static LOAD: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/loadavg").ok());
    let mut line = [0; 128];
    let length = LOAD.as_ref().and_then(|file| file.read_at(&mut line, 0).ok()).unwrap_or(0);
    let last = str::from_utf8(&line[..length]).ok().and_then(|line| line.split_whitespace().next_back());
    last.and_then(|id| id.parse().ok()).unwrap_or(0)
}

fn all_ids() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// The processes that have been started since `last_id` gave `since`, or all if that is 0.
pub fn started_since(since: u32) -> impl Iterator<Item = Thread> {
    let last = last_id();
    let ids: Vec<u32> = if since != 0 && last.wrapping_sub(since) <= FEW {
        (since + 1..=last).collect()
    } else {
        // Ids start again from the bottom when they run out.
        let is_new = |id: &u32| since == 0 || id.wrapping_sub(since).wrapping_sub(1) < last.wrapping_sub(since);
        all_ids().filter(is_new).collect()
    };
    ids.into_iter().filter(|id| *id != std::process::id()).filter_map(Thread::find).filter(|it| it.id == it.process)
}

/// A thread's name need not be UTF-8.
fn read(id: u32, file: &str) -> Option<String> {
    let mut text = [0; 4096];
    let length = File::open(format!("/proc/{id}/{file}")).and_then(|file| file.read_at(&mut text, 0)).ok()?;
    if length < text.len() {
        return Some(String::from_utf8_lossy(&text[..length]).into_owned());
    }
    fs::read(format!("/proc/{id}/{file}")).ok().map(|text| String::from_utf8_lossy(&text).into_owned())
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()
}

/// The permissions of each mapping that a process has of a file. None if we may not look.
fn mappings(process: u32, Target { device: (major, minor), numbers }: Target) -> Option<Vec<String>> {
    let (table, device) = (fs::read(format!("/proc/{process}/maps")).ok()?, format!("{major:02x}:{minor:02x}"));
    let permissions = |line: &str| match line.split_ascii_whitespace().take(5).collect::<Vec<_>>()[..] {
        [_, permissions, _, on, number] if on == device && numbers.map(Ok).contains(&number.parse()) => {
            Some(permissions.to_owned())
        }
        _ => None,
    };
    Some(
        String::from_utf8_lossy(&table).lines().filter(|line| line.contains(&device)).filter_map(permissions).collect(),
    )
}

fn is_shared(permissions: &str, for_writing: bool) -> bool {
    permissions.ends_with('s') && (!for_writing || permissions.contains('w'))
}

/// False if that process is known to have no mapping of the file.
pub fn may_map(process: u32, target: Target) -> bool {
    mappings(process, target).is_none_or(|all| !all.is_empty())
}

/// True if that process is known to have one.
pub fn maps(process: u32, target: Target) -> bool {
    mappings(process, target).is_some_and(|all| !all.is_empty())
}

/// Whether any process has a shared mapping of the file. Slow.
pub fn is_mapped(target: Target, for_writing: bool) -> bool {
    all_ids().filter_map(|process| mappings(process, target)).flatten().any(|it| is_shared(&it, for_writing))
}

/// The supplementary ones.
pub fn groups(thread: u32) -> Vec<u32> {
    let status = read(thread, "status").unwrap_or_default();
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default().split_whitespace();
    groups.filter_map(|group| group.parse().ok()).collect()
}

/// The kernel function in which a thread sleeps, if that is known.
pub fn wait_channel(thread: u32) -> String {
    read(thread, "wchan").unwrap_or_default()
}

/// Whether a thread has a signal to handle. We turn the kernel's interrupts off, and a thread can't even be
/// killed while we keep its request.
pub fn is_signalled(thread: u32) -> bool {
    read(thread, "status").is_some_and(|status| has_signal(&status))
}

fn has_signal(status: &str) -> bool {
    let field = |name| field(status, name).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0);
    // A signal for the whole process may have gone to another thread, and answering EINTR to this one without a
    // signal would show the kernel's own restart code. The main thread is the one that the kernel tries first.
    let shared = if field("Pid:") == field("Tgid:") { field("ShdPnd:") } else { 0 };
    (field("SigPnd:") | shared) & !field("SigBlk:") != 0
}

impl Thread {
    /// None if it has gone, or is in a namespace that we can't see.
    pub fn find(id: u32) -> Option<Self> {
        let status = read(id, "status")?;
        let stage = match field(&status, "VmExe:") {
            None => Stage::Exiting,
            // It has given up its old program, and has yet to load the new one.
            Some("0") => Stage::Executing,
            Some(_) => Stage::Running,
        };
        let number = |name| field(&status, name)?.parse().ok();
        Some(Self { id, process: number("Tgid:")?, parent: number("PPid:")?, stage })
    }

    pub fn ancestors(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Self::find(self.parent), |thread| Self::find(thread.parent)).take(MAX_ANCESTORS)
    }

    /// The last thread closes a process's files. If it was ending anyway, only the others have taken the signal.
    pub fn killed_by(&self) -> Option<i32> {
        let of = |id| larder_data::interrupt::killed_by(&read(id, "stat")?);
        (self.stage == Stage::Exiting).then(|| of(self.id).or_else(|| of(self.process)))?
    }

    /// None if we may not look, or if it has more than `limit` descriptors.
    pub fn holds(&self, target: Target, limit: usize) -> Option<Holds> {
        match self.stage {
            Stage::Running => {}
            Stage::Executing => return None,
            Stage::Exiting => return Some(Holds::Nothing),
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = rustix::fs::open(format!("/proc/{}/fd", self.id), flags, Mode::empty()).ok()?;
        let mut buffer = [MaybeUninit::uninit(); 2048];
        let (mut entries, mut holds, mut left) = (RawDir::new(&folder, &mut buffer), Holds::Nothing, limit);
        while let Some(entry) = entries.next() {
            let entry = entry.ok()?;
            let Some(number) = entry.file_name().to_str().ok().filter(|name| !name.starts_with('.')) else { continue };
            left = left.checked_sub(1)?;
            // This asks no server: neither us, nor one that hangs.
            let cached = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
            let file = match rustix::fs::statx(&folder, number, cached, StatxFlags::INO) {
                Ok(file) => file,
                // Without CAP_SYS_PTRACE, root may list the links and not read them. Another user's mount only refuses `statx`.
                Err(Errno::ACCESS) if rustix::fs::readlinkat(&folder, number, []) == Err(Errno::ACCESS) => return None,
                Err(_) => continue,
            };
            if (file.stx_dev_major, file.stx_dev_minor) == target.device && target.numbers.contains(&file.stx_ino) {
                holds = holds.max(self.descriptor(number));
            }
        }
        Some(holds)
    }

    fn descriptor(&self, number: &str) -> Holds {
        let info = read(self.id, &format!("fdinfo/{number}")).unwrap_or_default();
        match field(&info, "flags:").and_then(|flags| i32::from_str_radix(flags, 8).ok()).unwrap_or(0) {
            flags if flags & libc::O_ACCMODE == libc::O_RDONLY => Holds::Nothing,
            flags if flags & libc::O_CLOEXEC != 0 => Holds::CloseOnExec,
            _ => Holds::Inheritable,
        }
    }

    /// Whether it can still change the file through a mapping.
    pub fn maps(&self, target: Target) -> bool {
        self.stage == Stage::Running && mappings(self.id, target).iter().flatten().any(|it| is_shared(it, true))
    }
}

#[cfg(test)]
mod tests {
    use super::has_signal;

    #[test]
    fn only_signals_that_this_thread_would_handle_count() {
        let status = |pid, own, shared, blocked| {
            format!("Tgid:\t7\nPid:\t{pid}\nPPid:\t1\nSigPnd:\t{own}\nShdPnd:\t{shared}\nSigBlk:\t{blocked}\n")
        };
        assert!(has_signal(&status(8, "0100", "0000", "0000")));
        assert!(has_signal(&status(7, "0000", "0002", "0000")));
        assert!(!has_signal(&status(8, "0000", "0002", "0000")));
        assert!(!has_signal(&status(7, "0000", "0002", "0002")));
    }
}
