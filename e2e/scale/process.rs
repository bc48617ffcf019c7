//! A child process, and what the kernel has counted for it.

use std::{
    fs::{self, File},
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};

/// `USER_HZ` is 100 wherever Larder runs.
const TICK: Duration = Duration::from_millis(10);

/// Dropping it kills it.
pub struct Process {
    command: Command,
    child: Child,
}

impl Process {
    pub fn start(mut command: Command, log: PathBuf) -> Result<Self> {
        let log = File::create(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = command.spawn().with_context(|| format!("can't run {:?}", command.get_program()))?;
        Ok(Self { command, child })
    }

    /// As `kill -9`.
    pub fn crash(&mut self) -> Result<()> {
        self.child.kill()?;
        Ok(self.child.wait().map(drop)?)
    }

    /// Its counts begin anew.
    pub fn start_again(&mut self) -> Result<()> {
        self.child = self.command.spawn()?;
        Ok(())
    }

    fn file(&self, name: &str) -> Result<String> {
        Ok(fs::read_to_string(format!("/proc/{}/{name}", self.child.id()))?)
    }

    fn field(&self, file: &str, name: &str) -> Result<u64> {
        let text = self.file(file)?;
        let value = text.split_once(name).and_then(|(_, rest)| rest.split_whitespace().next());
        Ok(value.with_context(|| format!("no {name} in /proc; the process has ended"))?.parse()?)
    }

    /// User and system time.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = self.file("stat")?;
        let times = stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).take(2);
        Ok(TICK * times.map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }

    /// The share of one core, in percent, that it uses over some time.
    pub fn load(&self, time: Duration) -> Result<f64> {
        let before = self.cpu()?;
        std::thread::sleep(time);
        Ok(100.0 * (self.cpu()? - before).div_duration_f64(time))
    }

    pub fn peak_memory(&self) -> Result<u64> {
        Ok(self.field("status", "VmHWM:")? << 10)
    }

    pub fn memory(&self) -> Result<u64> {
        Ok(self.field("status", "VmRSS:")? << 10)
    }

    pub fn threads(&self) -> Result<u64> {
        self.field("status", "Threads:")
    }

    /// From the page cache too.
    pub fn bytes_read(&self) -> Result<u64> {
        self.field("io", "rchar:")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.crash();
    }
}
