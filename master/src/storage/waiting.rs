//! Waiting for the disk without holding up the async runtime.
//!
//! A hop to another thread and back costs more than most calls do. So what can't block runs where it is, and for the
//! rest the thread stays with its caller and hands the runtime's other tasks to a new one.

use std::{
    fs::File,
    io::{self, IoSliceMut},
    os::unix::fs::FileExt,
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use rustix::io::{Errno, ReadWriteFlags, preadv2};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::Result;

/// A lock that is held for longer than this may be held by one who waits for the disk.
pub const BRIEF: Duration = Duration::from_millis(1);

/// Runs `work` on this thread, while another takes over its tasks.
pub fn block_in_place<T>(work: impl FnOnce() -> T) -> T {
    let has_others = Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread);
    if has_others { tokio::task::block_in_place(work) } else { work() }
}

/// Runs `work` on another thread.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?)
}

/// Steps aside only for bytes that are known not to be in the page cache. tmpfs and NFS don't say.
pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    let cached = match preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) {
        Err(Errno::OPNOTSUPP) => return file.read_exact_at(buffer, offset),
        read => read.unwrap_or(0),
    };
    if cached == buffer.len() {
        return Ok(());
    }
    block_in_place(|| file.read_exact_at(&mut buffer[cached..], offset + cached as u64))
}

/// A mutex under which rows are read.
pub struct Lock<T>(Mutex<T>);

impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.try_lock_for(BRIEF).unwrap_or_else(|| block_in_place(|| self.0.lock()))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, mpsc};

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(120);

    #[test]
    fn tasks_go_on_while_one_waits_for_the_disk_and_another_for_its_lock() {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let (lock, (disk, answered), (step, stepped)) = (Arc::new(Lock::new(())), mpsc::channel(), mpsc::channel());
        let (held, stepping) = (lock.clone(), step.clone());
        let reader = runtime.spawn(async move {
            let _held = held.lock();
            stepping.send(()).unwrap();
            block_in_place(|| answered.recv_timeout(TIMEOUT))
        });
        stepped.recv_timeout(TIMEOUT).unwrap();
        runtime.spawn(async move {
            step.send(()).unwrap();
            drop(lock.lock());
        });
        stepped.recv_timeout(TIMEOUT).unwrap();
        runtime.spawn(async move { disk.send(()) });
        assert_eq!(runtime.block_on(reader).unwrap(), Ok(()));
    }

    #[test]
    fn a_read_is_whole_wherever_its_pages_are() {
        let (file, bytes) = (tempfile::tempfile().unwrap(), Vec::from_iter((0..1 << 20).map(|at| (at % 251) as u8)));
        bytes.chunks(4096).zip((0..).step_by(4096)).for_each(|(page, at)| file.write_all_at(page, at).unwrap());
        file.sync_all().unwrap();
        rustix::fs::fadvise(&file, 1 << 19, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut read = vec![0; bytes.len() - 7];
        read_at(&file, &mut read, 7).unwrap();
        assert!(read == bytes[7..]);
        assert_eq!(read_at(&file, &mut read, 8).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
