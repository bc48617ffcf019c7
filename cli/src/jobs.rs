//! `larder load`, `load-status`, `jobs` and `cancel`.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use larder_protocol::control::{self, Job, Phase, Request};

use crate::{
    flush::LINE_INTERVAL,
    mounts,
    output::{bytes, columns, count, print, print_json, say},
};

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct LoadArgs {
    /// A file or directory in a mount, or its URL in the source
    #[arg(value_name = "PATH|URL")]
    target: PathBuf,
    /// Show progress until the job ends, and fail if it does
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct JobArgs {
    /// The id that `larder load` printed
    job: String,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Common {
    /// The mount, if there are several
    #[arg(long, value_name = "DIR")]
    mount: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn load(LoadArgs { target, wait, common }: LoadArgs) -> Result<()> {
    let path = mounts::locate(&target, common.mount)?;
    crate::refresh::find(&path);
    let mut job: Job = control::ask(&path, &Request::Load)?;
    if !common.json {
        print(&job.id)?;
    }
    if wait {
        job = follow(&path, job)?;
    }
    if common.json {
        print_json(&job)?;
    }
    match job.phase {
        Phase::Failed => bail!("the load failed: {}", job.error.unwrap_or_default()),
        Phase::Cancelled => bail!("the load was cancelled after {}", progress(&job)),
        Phase::Succeeded if wait => say!("loaded {} in {}", bytes(job.bytes_total), count(job.files_total, "file")),
        _ => {}
    }
    Ok(())
}

fn follow(path: &Path, mut job: Job) -> Result<Job> {
    let style = ProgressStyle::with_template("Loading {wide_bar} {msg}, {binary_bytes_per_sec}")?;
    let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
    let mut last_line = Instant::now();
    while matches!(job.phase, Phase::Pending | Phase::Running) {
        bar.set_length(job.bytes_total.max(1));
        bar.set_position(job.bytes_done);
        bar.set_message(progress(&job));
        if bar.is_hidden() && last_line.elapsed() >= LINE_INTERVAL {
            last_line = Instant::now();
            say!("loading: {}", progress(&job));
        }
        thread::sleep(POLL);
        job = control::ask(path, &Request::Job { id: job.id })?;
    }
    Ok(job)
}

pub fn status(JobArgs { job, common }: JobArgs) -> Result<()> {
    let job = find(&job, common.mount)?.1;
    show(&job, common.json)?;
    if job.phase == Phase::Failed {
        bail!("the load failed: {}", job.error.unwrap_or_default());
    }
    Ok(())
}

pub fn cancel(JobArgs { job, common }: JobArgs) -> Result<()> {
    let (mount, job) = find(&job, common.mount)?;
    show(&control::ask(&mount, &Request::Cancel { id: job.id })?, common.json)
}

pub fn list(Common { mount, json }: Common) -> Result<()> {
    let jobs: Vec<Job> = control::ask(&mounts::only(mount)?, &Request::Jobs)?;
    if json { print_json(&jobs) } else { print(table(&jobs)) }
}

/// Ids are unique, so every mount may be asked.
fn find(id: &str, mount: Option<PathBuf>) -> Result<(PathBuf, Job)> {
    let mut failure = None;
    for (mount, answer) in mounts::ask_each(mount, &Request::Job { id: id.into() }, |_| true)? {
        match answer {
            Ok(job) => return Ok((mount, job)),
            Err(error) if [libc::ENOENT, libc::ERANGE].contains(&error.errno) => {}
            Err(error) => failure = Some(error),
        }
    }
    let unknown = || anyhow::anyhow!("there is no job {id:?}; `larder jobs` lists the latest");
    Err(failure.map_or_else(unknown, Into::into))
}

fn show(job: &Job, json: bool) -> Result<()> {
    if json { print_json(job) } else { print(table(std::slice::from_ref(job))) }
}

fn progress(job: &Job) -> String {
    let files = format!("{} of {}", indicatif::HumanCount(job.files_done), count(job.files_total, "file"));
    format!("{} of {}, {files}", bytes(job.bytes_done), bytes(job.bytes_total))
}

fn table(jobs: &[Job]) -> String {
    let row = |job: &Job| {
        let paths: Vec<_> =
            job.paths.iter().map(|path| format!("/{}", path.trim_start_matches('/').escape_debug())).collect();
        let origin = if job.automatic { " (started by a read)" } else { "" };
        let error = job.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        [job.id.clone(), format!("{:?}", job.phase), progress(job), format!("{}{origin}{error}", paths.join(" "))]
    };
    columns(["JOB", "PHASE", "DONE", "PATH"], jobs.iter().map(row), usize::MAX)
}
