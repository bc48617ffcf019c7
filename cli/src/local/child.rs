//! Starts the serving process, and starts it again when it dies.

use std::{
    os::unix::process::ExitStatusExt,
    process::{ExitStatus, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Error, Result, anyhow, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{ChildStdin, ChildStdout, Command},
    time::{sleep, timeout},
};

use super::server::{COMMAND, Plan, Report};
use crate::output::{Log, say};

/// This many in a row, each soon after its start, and a further restart would not help.
const MAX_FAILURES: u32 = 6;
const EARLY_EXIT: Duration = Duration::from_secs(5);
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Child<'a> {
    plan: &'a Plan,
    log: Log,
    process: Process,
}

struct Process {
    child: tokio::process::Child,
    reports: Lines<BufReader<ChildStdout>>,
    /// The child exits when this closes, and so dies with us.
    _stdin: ChildStdin,
}

/// This very program, even if its file has been replaced. Its own process group keeps Ctrl-C from reaching it.
pub fn command() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(std::env::args_os().next().unwrap_or_default()).process_group(0).kill_on_drop(true);
    command
}

impl<'a> Child<'a> {
    /// Returns once it is ready for the mount.
    pub async fn start(plan: &'a Plan, log: Log) -> Result<Self> {
        let mut process = Process::spawn(plan, log).await?;
        match process.report().await {
            Some(Report::Ready) => Ok(Self { plan, log, process }),
            Some(Report::Failed(cause)) => bail!(cause),
            None => bail!("the server ended while starting ({})", process.child.wait().await?),
        }
    }

    /// Returns only when it gives up.
    pub async fn keep_alive(&mut self) -> Error {
        let mut failures = 0;
        loop {
            let started = Instant::now();
            let (status, cause) = self.process.end().await;
            // Being killed says nothing about the next attempt.
            let killed = status.is_some_and(|status| status.success() || status.signal() == Some(libc::SIGKILL));
            failures = if killed || started.elapsed() > EARLY_EXIT { 0 } else { failures + 1 };
            if failures == MAX_FAILURES {
                return anyhow!("the server keeps failing: {cause}");
            }
            say!("the server ended ({cause}); starting it again");
            sleep(Duration::from_millis(200) * failures.saturating_sub(1)).await;
            match Process::spawn(self.plan, self.log).await {
                Ok(process) => self.process = process,
                Err(error) => return error,
            }
        }
    }

    /// Gives it time to mark a clean stop, which spares the next start from verifying the cache.
    pub async fn stop(mut self) {
        let child = &mut self.process.child;
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = kill_process(pid, Signal::TERM);
        }
        if timeout(STOP_TIMEOUT, child.wait()).await.is_err() {
            let _ = child.start_kill();
        }
    }
}

impl Process {
    async fn spawn(plan: &Plan, log: Log) -> Result<Self> {
        let mut command = command();
        // The mountpoint is there for whoever reads `ps`. The plan holds credentials, so it goes through a pipe.
        command.arg(COMMAND).args(log.flags()).arg(&plan.mountpoint);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = spawned.context("can't start the server")?;
        let (mut stdin, reports) = child.stdin.take().zip(child.stdout.take()).context("the server has no pipes")?;
        // If it has died already, the caller learns that from its status.
        let _ = stdin.write_all(format!("{}\n", serde_json::to_string(plan)?).as_bytes()).await;
        Ok(Self { child, reports: BufReader::new(reports).lines(), _stdin: stdin })
    }

    /// None once it has ended.
    async fn report(&mut self) -> Option<Report> {
        loop {
            if let Ok(report) = serde_json::from_str(&self.reports.next_line().await.ok()??) {
                return Some(report);
            }
        }
    }

    async fn end(&mut self) -> (Option<ExitStatus>, String) {
        let mut failure = None;
        while let Some(report) = self.report().await {
            if let Report::Failed(cause) = report {
                failure = Some(cause);
            }
        }
        let status = self.child.wait().await.ok();
        (status, failure.or(status.map(|status| status.to_string())).unwrap_or_default())
    }
}
