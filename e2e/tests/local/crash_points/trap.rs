//! Stops programs just before their nth system call that changes a file, through seccomp's notifications.

#![allow(unsafe_code)]

use std::{
    io, mem,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
        mpsc,
    },
    thread,
};

use rustix::event::{PollFd, PollFlags, poll};

const RECEIVE: libc::Ioctl = 0xc050_2100;
const SEND: libc::Ioctl = 0xc018_2101;
const UNARMED: u64 = u64::MAX;

const CALLS: &[libc::c_long] = &[
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_ftruncate,
    libc::SYS_fallocate,
    libc::SYS_fsync,
    libc::SYS_fdatasync,
    libc::SYS_mkdirat,
    libc::SYS_linkat,
    libc::SYS_renameat2,
    libc::SYS_unlinkat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_mkdir,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_rename,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_renameat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_unlink,
];

/// Counts the calls that are left.
pub struct Trap(Arc<AtomicU64>);

impl Trap {
    /// For every program that `start` starts.
    pub fn around(start: impl FnOnce() + Send) -> Self {
        let (left, (sender, listener)) = (Arc::new(AtomicU64::new(UNARMED)), mpsc::channel());
        let counted = left.clone();
        thread::spawn(move || answer(&listener.recv().unwrap(), &counted));
        // A filter stays with its thread for good, and passes to that thread's children.
        thread::scope(|scope| {
            scope.spawn(move || {
                sender.send(filter()).unwrap();
                start();
            });
        });
        Self(left)
    }

    /// From the nth on, no such call is made. The programs wait in them until they are killed.
    pub fn arm(&self, nth: u64) {
        self.0.store(nth, SeqCst);
    }

    pub fn has_sprung(&self) -> bool {
        self.0.load(SeqCst) == 0
    }
}

fn filter() -> OwnedFd {
    let step = |code: u32, skip: usize, k: u32| libc::sock_filter { code: code as u16, jt: skip as u8, jf: 0, k };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    let compare =
        |(at, call): (usize, &libc::c_long)| step(libc::BPF_JMP | libc::BPF_JEQ, CALLS.len() - at, *call as u32);
    steps.extend(CALLS.iter().enumerate().map(compare));
    steps
        .extend([libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_USER_NOTIF].map(|verdict| step(libc::BPF_RET, 0, verdict)));
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    // SAFETY: the program outlives the call, which returns a new descriptor.
    unsafe {
        let listener = libc::syscall(libc::SYS_seccomp, mode, flags, &program);
        assert!(listener >= 0, "seccomp: {}", io::Error::last_os_error());
        OwnedFd::from_raw_fd(listener as i32)
    }
}

/// Until the last of the programs has ended.
fn answer(listener: &OwnedFd, left: &AtomicU64) {
    let mut ready = [PollFd::new(listener, PollFlags::IN)];
    while poll(&mut ready, None).is_err() || !ready[0].revents().contains(PollFlags::HUP) {
        // SAFETY: zeros are a valid notification, and each request takes the structure that it is given.
        unsafe {
            let mut call: libc::seccomp_notif = mem::zeroed();
            if ready[0].revents().contains(PollFlags::IN)
                && libc::ioctl(listener.as_raw_fd(), RECEIVE, &mut call) == 0
                && left.try_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok_and(|before| before > 1)
            {
                let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
                libc::ioctl(
                    listener.as_raw_fd(),
                    SEND,
                    &libc::seccomp_notif_resp { id: call.id, val: 0, error: 0, flags },
                );
            }
        }
    }
}
