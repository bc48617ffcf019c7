//! Frees a holder that was killed together with its server, while it wrote a notification.
//!
//! That write waits, uninterruptibly, for a lock that one of the dead server's requests holds. So the holder can't end,
//! keeps its mounts open, and gets no successor. Only the next server is there to abort the mount. It finds the thread
//! in /proc, which the two share.

use std::{
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
};

use crate::{mount, types::ids::DRIVER};

/// For the thread that writes to this device. The kernel keeps 15 bytes.
pub(super) fn thread_name((_, minor): (u32, u32)) -> String {
    format!("notify-{minor}")
}

/// Aborts each mount of `cluster` that a killed holder is stuck in, unless this server has it and so can answer.
pub(super) fn free(cluster: &OsStr, is_served: impl Fn((u32, u32)) -> bool) {
    let bases = Path::new(DRIVER).join("mounts").join(cluster);
    let killed = folders(Path::new("/proc")).filter(|process| has_ended(process));
    for thread in killed.flat_map(|process| folders(&process.join("task"))).filter(|thread| !has_ended(thread)) {
        let writes_to = |device| read(&thread, "comm").trim_end() == thread_name(device);
        for mount::Line { entry, .. } in mount::lines_of(&thread).unwrap_or_default() {
            let ours = entry.is_larder() && entry.mountpoint.parent().is_some_and(|folder| folder.ends_with(&bases));
            if ours && writes_to(entry.device) && !is_served(entry.device) {
                tracing::error!(volume = entry.source, "a killed CSI plugin is stuck in a mount: aborting the mount");
                if let Err(error) = mount::abort_if(entry.device, || Ok(writes_to(entry.device))) {
                    tracing::warn!(%error, volume = entry.source, "can't abort a mount");
                }
            }
        }
    }
}

/// Those that are named by a process or thread id.
fn folders(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let numbered = |item: &fs::DirEntry| item.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit);
    fs::read_dir(dir).into_iter().flatten().flatten().filter(numbered).map(|item| item.path())
}

/// Of a process, this is true once its first thread has ended, whatever the others do.
fn has_ended(thread: &Path) -> bool {
    read(thread, "stat").rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('Z'))
}

fn read(thread: &Path, file: &str) -> String {
    fs::read_to_string(thread.join(file)).unwrap_or_default()
}
