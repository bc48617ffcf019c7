//! Ends a call's waiting when its process is being killed, which the kernel can't do while we keep its request.
//!
//! This looks in `/proc`. The kernel's `INTERRUPT` would not do: it names no signal, comes only for the first one,
//! never comes for read-ahead, and is off for good on a mount that the first release has served.

use std::{cell::Cell, fs, time::Duration};

use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep_until},
};

use crate::Error;

pub const CHECK_EVERY: Duration = Duration::from_millis(500);
/// In the flags of a thread that a signal is ending.
const PF_SIGNALED: u64 = 0x400;
/// Unless it is handled, every other signal ends a process.
const HARMLESS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
];

struct Caller {
    pid: u32,
    next_check: Cell<Instant>,
    /// Only a thread that was there can have gone. Another may be in a namespace that we can't see.
    seen: Cell<bool>,
}

tokio::task_local! {
    static CALLER: Caller;
}

/// Does `work` for the thread `pid`, or for nobody in particular if that is 0.
pub fn on_behalf_of<F: Future>(pid: u32, work: F) -> impl Future<Output = F::Output> {
    CALLER.scope(Caller { pid, next_check: Cell::new(Instant::now() + CHECK_EVERY), seen: Cell::new(false) }, work)
}

/// Drops `work`, and gives [`Error::Interrupted`], if the thread that it is done for is being killed.
pub async fn interruptible<T, E: From<Error>>(work: impl Future<Output = Result<T, E>>) -> Result<T, E> {
    tokio::select! {
        biased;
        result = work => result,
        () = killed() => Err(Error::Interrupted.into()),
    }
}

async fn killed() {
    while let Ok((pid @ 1.., next_check)) = CALLER.try_with(|caller| (caller.pid, caller.next_check.get())) {
        sleep_until(next_check).await;
        let dying = spawn_blocking(move || is_dying(pid)).await.unwrap_or(Some(false));
        let ended = CALLER.with(|caller| {
            caller.next_check.set(Instant::now() + CHECK_EVERY);
            let seen = caller.seen.replace(dying.is_some());
            dying.unwrap_or(seen)
        });
        if ended {
            return;
        }
    }
    std::future::pending().await
}

/// None if there is no such thread.
fn is_dying(pid: u32) -> Option<bool> {
    // A thread's name need not be UTF-8.
    let read = |file| fs::read(format!("/proc/{pid}/{file}")).map(|text| String::from_utf8_lossy(&text).into_owned());
    match read("status") {
        // It has given up its memory, and is closing its files.
        Ok(status) if !status.contains("\nVmSize:") => Some(read("stat").is_ok_and(|stat| killed_by(&stat).is_some())),
        Ok(status) => Some(has_fatal_signal(&status)),
        Err(error) => (error.kind() != std::io::ErrorKind::NotFound).then_some(false),
    }
}

fn has_fatal_signal(status: &str) -> bool {
    let field = |name: &str| {
        let hex = status.lines().find_map(|line| line.strip_prefix(name));
        hex.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(0)
    };
    let bit = |signal: i32| 1u64 << (signal - 1);
    let spared = match field("TracerPid:") {
        0 => HARMLESS.map(bit).iter().sum::<u64>() | field("SigBlk:") | field("SigIgn:") | field("SigCgt:"),
        // A debugger may swallow any other.
        _ => !bit(libc::SIGKILL),
    };
    (field("SigPnd:") | field("ShdPnd:")) & !spared != 0
}

/// The signal that has ended a thread. `exit` ends the other threads as one would, so the exit code has to name it too.
pub fn killed_by(stat: &str) -> Option<i32> {
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    // Numbered as in proc(5).
    let field = |number: usize| after_name.split_whitespace().nth(number - 3).and_then(|text| text.parse::<u64>().ok());
    let signal = (field(52)? & 0x7f) as i32;
    (field(9)? & PF_SIGNALED != 0 && signal != 0).then_some(signal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signal_that_will_end_the_process_counts() {
        let (int, kill, child) = ("0002", "0100", "10000");
        assert!(has_fatal_signal(&format!("SigPnd:\t{kill}\nSigCgt:\t{int}\n")));
        assert!(has_fatal_signal(&format!("TracerPid:\t0\nShdPnd:\t{int}\n")));
        assert!(has_fatal_signal(&format!("TracerPid:\t12\nSigPnd:\t{kill}\n")));
        assert!(!has_fatal_signal(&format!("ShdPnd:\t{child}\n")));
        for spared in ["SigBlk", "SigIgn", "SigCgt", "TracerPid"] {
            assert!(!has_fatal_signal(&format!("ShdPnd:\t{int}\n{spared}:\t{int}\n")), "{spared}");
        }
    }

    #[test]
    fn a_process_that_exits_by_itself_was_not_killed() {
        let stat = |flags: u64, code: u32| format!("7 (a) b) D 1 1 1 0 -1 {flags} {}{code}\n", "0 ".repeat(42));
        assert_eq!(killed_by(&stat(0x404, 9)), Some(libc::SIGKILL));
        assert_eq!([killed_by(&stat(0x404, 1 << 8)), killed_by(&stat(0x4, 0))], [None; 2]);
    }
}
