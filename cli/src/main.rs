//! `larder`: the commands for people, and `larder serve` for the cluster's pods.
//!
//! Results go to standard output, and all else to standard error. A failure is one line and a non-zero status:
//! 2 for a mistake in the command line, 1 for anything else.

mod allocator;
mod backup;
mod discard;
mod doctor;
mod flush;
mod invalidate;
mod jobs;
mod local;
mod machine;
mod mounts;
mod output;
mod queue;
mod recover;
mod refresh;
mod report;
mod serve;
mod signals;
mod ttl_checker;
mod undelete;

use std::{io, path::PathBuf, process};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};
use rustix::process::{Resource, Rlimit};

use crate::output::{Log, say};

/// A bucket as a directory, at the speed of the local disk.
#[derive(Parser)]
#[command(name = "larder", version, after_help = "Try it:  larder mount /usr/include /tmp/include --read-only")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: Log,
}

#[derive(Subcommand)]
enum Command {
    /// Show a bucket or directory at DIR, through a cache, until Ctrl-C
    Mount(Box<local::Args>),
    /// Show how much of a file or directory is cached, and what awaits upload
    Status(report::PathArgs),
    /// Show a mount's counters on this machine
    Stats(report::StatsArgs),
    /// Load a file or directory into the cache, and print the job's id
    Load(jobs::LoadArgs),
    /// Show how far a load has got
    LoadStatus(jobs::JobArgs),
    /// List the latest loads
    Jobs(jobs::Common),
    /// Stop a load; what it has loaded stays
    Cancel(jobs::JobArgs),
    /// Compare PATH with the source now, and keep what has not changed
    Refresh(report::PathArgs),
    /// Drop cached copies under PATH on every node, and look at the source again
    Invalidate(invalidate::Args),
    /// Bring back what was removed under --soft-delete
    Undelete(undelete::Args),
    /// Wait until all that was written under PATH is in the source
    Flush(flush::Args),
    /// List what waits for the source, why and since when, and the conflicts
    Queue(queue::Args),
    /// Take back what waits under PATH, and show the source's again
    Discard(discard::Args),
    /// Copy out of a cache the data that never reached the source
    Recover(recover::Args),
    /// Check FUSE, passthrough, the cache's disks and access to a source
    Doctor(Box<doctor::Args>),
    /// Save the masters' state to FILE
    Backup(backup::Args),
    /// Replace the masters' state, and so every volume, with a backup
    Restore(backup::Args),
    /// Print a shell's completion script
    Completions {
        #[arg(value_enum)]
        shell: clap_complete::Shell,
    },
    /// Run one role of a cluster
    #[command(subcommand)]
    Serve(Box<serve::Role>),
    /// The child of `larder mount`
    #[command(name = local::server::COMMAND, hide = true)]
    LocalServer { mountpoint: PathBuf },
}

fn main() {
    let cli = Cli::try_parse().unwrap_or_else(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            error.exit()
        }
        _ => {
            say!("{}", one_line(&error));
            process::exit(2)
        }
    });
    cli.log.start(matches!(cli.command, Command::Serve(_)));
    let Err(error) = run(cli) else { process::exit(0) };
    if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        say!("{}", format!("{error:#}").replace('\n', " "));
    }
    process::exit(if error.is::<output::Usage>() { 2 } else { 1 })
}

fn run(Cli { command, log }: Cli) -> Result<()> {
    match command {
        Command::Mount(args) => block_on(local::mount(*args, log)),
        Command::Status(args) => report::status(args),
        Command::Stats(args) => report::stats(args),
        Command::Load(args) => jobs::load(args),
        Command::LoadStatus(args) => jobs::status(args),
        Command::Jobs(args) => jobs::list(args),
        Command::Cancel(args) => jobs::cancel(args),
        Command::Refresh(args) => refresh::run(args),
        Command::Invalidate(args) => invalidate::run(args),
        Command::Undelete(args) => undelete::run(args),
        Command::Flush(args) => flush::run(args),
        Command::Queue(args) => queue::run(args),
        Command::Discard(args) => discard::run(args),
        Command::Recover(args) => recover::run(args),
        Command::Doctor(args) => block_on(doctor::run(*args)),
        Command::Backup(args) => block_on(backup::save(args)),
        Command::Restore(args) => block_on(backup::restore(args)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "larder", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Serve(role) => block_on(serve::run(*role)),
        Command::LocalServer { .. } => block_on(local::server::run()),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    // A server has a descriptor for each file that an application has open.
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // Never dropped: that would answer the kernel's requests in flight with EIO, rather than leave them to a successor.
    Box::leak(Box::new(tokio::runtime::Runtime::new()?)).block_on(work)
}

/// clap's complaint and its tip, without the usage.
fn one_line(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let parts = text.split("\n\n").filter(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
    let parts: Vec<_> = parts.map(|part| part.lines().map(str::trim).collect::<Vec<_>>().join(" ")).collect();
    let line = parts.join("; ").replacen("error: ", "", 1).replace("tip: ", "");
    if error.kind() == ErrorKind::ValueValidation { line } else { format!("{line}; see --help") }
}

#[cfg(test)]
mod tests {
    mod released_api;

    use super::*;

    #[test]
    fn the_command_line_is_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn a_mistake_gets_one_line_with_the_remedy() {
        for (line, cause, remedy) in [
            ("larder mount a b --cache-sise 1G", "--cache-sise", "'--cache-size'"),
            ("larder mount a b --cache-size lots", "--cache-size", "512Mi"),
            ("larder mount a b --cache-size -1", "--cache-size", "512Mi"),
            ("larder mount a b --write-mode fast", "--write-mode", "asyncThrough"),
            ("larder mount a b --refresh-interval 30", "--refresh-interval", "needs a unit"),
            ("larder mount a b --tier ssd:1G", "--tier", "ssd:/mnt/cache:50Gi"),
            ("larder mount a b --file-mode 999", "--file-mode", "0644"),
            ("larder status", "<PATH>", "--help"),
            ("larder stauts x", "stauts", "'status'"),
        ] {
            let said = one_line(&Cli::try_parse_from(line.split(' ')).err().unwrap());
            assert!(said.contains(cause) && said.contains(remedy) && !said.contains('\n'), "{said}");
        }
    }
}
