//! A crash at each step of writing, uploading and renaming: of the processes, or of the power as well.

pub mod boot;
pub mod disk;
mod trap;
mod unsynced;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    thread,
};

use larder_e2e::{Mount, larder_binary, pattern, run, setting, sh, wait_until};

use self::{boot::Boot, disk::Disk, trap::Trap};

/// Each makes at most one change that can be seen. `keep` is `sync` before a power cut, and otherwise does nothing.
const SCRIPT: [&str; 14] = [
    ": > new; keep new .",
    "dd if=../bytes of=new bs=600000 count=1 conv=notrunc; keep new",
    "mv new checkpoint; keep .",
    "flush",
    "dd if=../bytes of=dir/a bs=9000 count=1 seek=29 conv=notrunc; keep dir/a",
    "dd if=../bytes of=checkpoint bs=70000 count=1 oflag=append conv=notrunc; keep checkpoint",
    "dd if=../bytes of=checkpoint bs=5000 count=1 seek=52 conv=notrunc; keep checkpoint",
    "truncate -s 300000 checkpoint; keep checkpoint",
    "mv dir moved; keep .",
    "mv left spare; keep .",
    "mv right left; keep .",
    "mv spare right; keep .",
    "rm old; keep .",
    "flush",
];
const OBJECTS: [(&str, usize); 6] =
    [("checkpoint", 100), ("dir/a", 700_000), ("dir/b", 2000), ("left", 30), ("right", 40), ("old", 50)];
/// Of all crash points, one in so many is tried, unless this is a soak.
const STRIDE: u64 = 23;
/// The script makes well over this many calls that change a file. Far fewer mean that the trap misses some kinds.
const MIN_POINTS: u64 = 100;

type Files = BTreeMap<PathBuf, Vec<u8>>;

fn files(root: &Path) -> Files {
    let read = |path: &str| (path.into(), fs::read(root.join(path)).unwrap_or_else(|error| panic!("{path}: {error}")));
    sh(root, "find . -type f").lines().map(read).collect()
}

fn fill(dir: &Path) {
    fs::create_dir_all(dir.join("dir")).unwrap();
    OBJECTS.iter().for_each(|&(name, size)| fs::write(dir.join(name), pattern(size as u64, size)).unwrap());
    fs::write(dir.join("../bytes"), pattern(1, 600_000)).unwrap();
}

/// What a plain directory holds before each line, and at the end.
fn states() -> Vec<Files> {
    let home = tempfile::tempdir().unwrap();
    let dir = home.path().join("plain");
    fill(&dir);
    let after = |line: &&str| {
        sh(&dir, &format!("keep() {{ :; }}; flush() {{ :; }}; {line}"));
        files(&dir)
    };
    [":"].iter().chain(&SCRIPT).map(after).collect()
}

/// A write that never returned may have been done in part.
fn is_between(found: &Files, before: &Files, after: &Files) -> bool {
    let mixes = |(path, bytes): (&PathBuf, &Vec<u8>)| {
        let (old, new) = (&before[path], &after[path]);
        let either = |(at, byte)| old.get(at) == Some(byte) || new.get(at) == Some(byte);
        bytes.len() >= old.len().min(new.len()) && bytes.iter().enumerate().all(either)
    };
    let same_names = found.keys().eq(before.keys()) && found.keys().eq(after.keys());
    found == before || found == after || (same_names && found.iter().all(mixes))
}

/// False if the script ended before that point. With `boot` the power is cut.
fn crash_at(point: u64, boot: Option<&Boot>, states: &[Files]) -> bool {
    let power_cut = boot.inspect(|boot| boot.set("before")).is_some();
    let mut mount = Mount::new("source", &[]);
    fill(&mount.scratch("source"));
    let disk = Disk::new(mount.scratch("disk"), mount.cache_dir());
    let trap = Trap::around(|| mount.start());
    let keep = if power_cut { "sync \"$@\"" } else { ":" };
    let line = |line: &&&str| {
        let script = format!("keep() {{ {keep}; }}; flush() {{ \"$0\" flush .; }}; cd mnt; {line}");
        run(mount.command("bash").args(["-ec", &script]).arg(larder_binary())).success
    };
    trap.arm(point);
    let (done, sprung) = thread::scope(|scope| {
        let script = scope.spawn(|| SCRIPT.iter().take_while(line).count());
        wait_until("the crash point", || trap.has_sprung() || script.is_finished());
        let sprung = trap.has_sprung();
        mount.kill();
        (script.join().unwrap(), sprung)
    });
    assert!(sprung || done == SCRIPT.len(), "this failed without a crash: {}", SCRIPT[done]);
    mount.wait();
    if let Some(boot) = boot {
        boot.set("after");
        sh(&mount.scratch(""), "umount --lazy mnt");
        disk.cut_power();
    }

    eprintln!("point {point}, in: {}", SCRIPT.get(done).unwrap_or(&"the end"));
    mount.start();
    let (before, after) = (&states[done], &states[SCRIPT.len().min(done + 1)]);
    let sizes = |files: &Files| Vec::from_iter(files.iter().map(|(path, bytes)| (path.clone(), bytes.len())));
    let check = || {
        let found = files(&mount.root());
        assert!(is_between(&found, before, after), "found {:?} after {:?}", sizes(&found), sizes(before));
        found
    };
    check();
    let unfinished = larder_e2e::finish_files(&mount.root());
    assert!(unfinished.iter().all(|path| SCRIPT[done].contains(path)), "{unfinished:?} had been closed");
    mount.flush();
    let (found, source) = (check(), files(&mount.scratch("source")));
    assert!(source == found, "the source has {:?}, and the mount {:?}", sizes(&source), sizes(&found));
    sprung
}

pub fn sweep(power_cut: bool, stride: u64) {
    let (states, boot) = (states(), power_cut.then(Boot::private));
    let points = (1 + setting("LARDER_SEED", 0) % stride..).step_by(stride as usize);
    let tried = points.take_while(|point| crash_at(*point, boot.as_ref(), &states)).count();
    eprintln!("{tried} crash points were tried");
    assert!(tried as u64 >= (MIN_POINTS / stride).max(1), "the trap does not see the writes");
}

#[test]
fn a_kill_at_any_step_loses_nothing_that_was_closed() {
    sweep(false, STRIDE);
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_that_was_synced() {
    sweep(true, STRIDE);
}
