//! Sends a growing file to the disk while it is being written, so that `fsync` finds little left to do.

use std::{
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use larder_store::Editor;
use tokio::{runtime::Handle, sync::Mutex};

use crate::sys;

const STEP: u64 = 8 << 20;

/// Overwrites are left to the kernel, as the same pages may soon change again.
pub struct WriteBehind {
    /// How far the disk has been sent. It is locked while a step is under way.
    sent: Arc<Mutex<u64>>,
    named: AtomicBool,
}

impl WriteBehind {
    pub fn new(size: u64) -> Self {
        Self { sent: Arc::new(Mutex::new(size)), named: false.into() }
    }

    /// Call after a write. Blocks briefly.
    pub fn follow(&self, editor: &Editor, runtime: &Handle) {
        let Ok(mut sent) = self.sent.clone().try_lock_owned() else { return };
        let end = editor.size() / STEP * STEP;
        let start = std::mem::replace(&mut *sent, end);
        // The step gets the file and not the editor, whose end it must not delay.
        if start < end
            && let Ok(file) = editor.file()
        {
            // After a power cut, a file that the manifest does not name is deleted, and not set aside.
            let name_it = (!self.named.swap(true, Relaxed)).then(|| editor.manifest_sync());
            runtime.spawn(editor.queue().spawn(move || {
                let _ = name_it.map(|sync| sync());
                // The kernel keeps a failed write for `fsync` to report.
                let _ = sys::start_writeback(file.as_fd(), start..end);
                drop(sent);
            }));
        }
    }
}
