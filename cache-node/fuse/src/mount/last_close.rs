//! Whether a `close` is a file's last. The kernel reports each one alike, and says which was the last only after it has
//! returned. So this looks in `/proc` for another descriptor, in the processes that can have one.

use std::time::Duration;

use larder_store::blocking;
use tokio::{task::spawn_blocking, time::timeout};

use crate::{
    handles::journal::Writing,
    processes::{self, Holds, Stage, Target, Thread},
};

/// Looking at more descriptors would take longer than telling the master again at the release.
const MANY_DESCRIPTORS: usize = 256;
/// A file in `/proc` can wait for a process that waits for a disk.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Close {
    Last,
    OneOfSeveral,
    Unknown,
}

/// One `close` of a descriptor whose changes are not finished.
#[derive(Clone, Copy)]
pub struct CloseCheck {
    pub target: Target,
    pub writing: Writing,
    /// The thread that wrote last, or 0.
    pub writer: u32,
    pub closer: u32,
    /// The caller is to wait for the source if it is the last.
    pub through: bool,
}

impl CloseCheck {
    /// Asks the closing process alone. `Last` holds unless another has the file too.
    fn ask_closer(&self) -> (Close, Option<Thread>) {
        let Some(closer) = Thread::find(self.closer) else { return (Close::Unknown, None) };
        let limit = if self.through { usize::MAX } else { MANY_DESCRIPTORS };
        let close = match closer.holds(self.target, limit) {
            _ if closer.stage == Stage::Executing => Close::OneOfSeveral,
            Some(Holds::Nothing) if !(self.writing.mappable && closer.maps(self.target)) => Close::Last,
            Some(_) => Close::OneOfSeveral,
            None => Close::Unknown,
        };
        (close, Some(closer))
    }

    fn may_be_shared(&self) -> bool {
        let Writing { opener, last_id, .. } = self.writing;
        opener != self.closer || ![0, opener].contains(&self.writer) || last_id == 0 || last_id != processes::last_id()
    }

    fn ask_others(&self, closer: Thread) -> Close {
        let opener = Thread::find(self.writing.opener);
        // The thread that opened it may have ended, and its process live on.
        let above = opener.is_none().then(|| closer.ancestors()).into_iter().flatten();
        let involved = opener.into_iter().chain(Thread::find(self.writer)).chain(above).map(|thread| (thread, true));
        // Once another has written, a process that was merely forked meanwhile is not waited for.
        let younger = processes::started_since(self.writing.last_id).map(|thread| (thread, self.writer == 0));
        for (thread, any_counts) in involved.chain(younger).filter(|(thread, _)| thread.process != closer.process) {
            match thread.holds(self.target, usize::MAX) {
                Some(Holds::Inheritable) => return Close::OneOfSeveral,
                Some(Holds::CloseOnExec) if any_counts => return Close::OneOfSeveral,
                None if thread.id == self.writing.opener && thread.stage == Stage::Running => return Close::Unknown,
                None if thread.stage == Stage::Executing => match self.once_executed(thread) {
                    Some(Holds::Inheritable) => return Close::OneOfSeveral,
                    Some(_) => {}
                    None => return Close::Unknown,
                },
                _ if any_counts && self.writing.mappable && thread.maps(self.target) => return Close::OneOfSeveral,
                _ => {}
            }
        }
        Close::Last
    }

    /// What a process that is starting a program has kept for it.
    fn once_executed(&self, thread: Thread) -> Option<Holds> {
        let deadline = std::time::Instant::now() + TIMEOUT;
        while std::time::Instant::now() < deadline {
            match Thread::find(thread.id) {
                Some(thread) if thread.stage == Stage::Executing => std::thread::sleep(Duration::from_micros(200)),
                thread => return thread.and_then(|it| it.holds(self.target, usize::MAX)).or(Some(Holds::Nothing)),
            }
        }
        None
    }

    /// Also gives the closer, and the signal, if it was killed.
    pub async fn run(self) -> (Close, Option<(Thread, i32)>) {
        let own = move || {
            let (close, closer) = self.ask_closer();
            (close, closer, closer.filter(|_| self.writing.rewrites).and_then(|it| Some((it, it.killed_by()?))))
        };
        let asked = if blocking::is_allowed() { Some(own()) } else { off_thread(own).await };
        match asked {
            Some((Close::Last, Some(closer), killed)) if self.may_be_shared() => {
                (off_thread(move || self.ask_others(closer)).await.unwrap_or(Close::Unknown), killed)
            }
            Some((close, _, killed)) => (close, killed),
            None => (Close::Unknown, None),
        }
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    timeout(TIMEOUT, spawn_blocking(work)).await.ok()?.ok()
}
