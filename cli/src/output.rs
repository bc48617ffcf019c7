//! Everything that reaches the terminal or the log.

use std::{
    fmt,
    io::{self, IsTerminal, Write},
};

use anyhow::Result;
use serde::Serialize;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// A line for the user. Unlike `eprintln!`, it survives a closed terminal.
macro_rules! say {
    ($($text:tt)*) => {{
        let _ = std::io::Write::write_all(&mut std::io::stderr(), format!("larder: {}\n", format!($($text)*)).as_bytes());
    }};
}
pub(crate) use say;

/// A mistake in the command line that clap can't see.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Level {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

pub fn start_log(level: Level, json: bool) {
    // Libraries never go below warnings: their debug lines hold signed requests.
    let (ours, libraries) = match level {
        Level::Error => (LevelFilter::ERROR, LevelFilter::OFF),
        Level::Warn => (LevelFilter::WARN, LevelFilter::ERROR),
        Level::Info => (LevelFilter::INFO, LevelFilter::ERROR),
        Level::Debug => (LevelFilter::DEBUG, LevelFilter::WARN),
        Level::Trace => (LevelFilter::TRACE, LevelFilter::WARN),
    };
    let mut targets = Targets::new().with_default(libraries).with_target("larder", ours);
    if !json && ours == LevelFilter::INFO {
        // Elections are no news on one machine. The longest prefix wins.
        let warn = LevelFilter::WARN;
        targets =
            targets.with_targets([("larder_master", warn), ("larder_master::", ours), ("larder_master::raft", warn)]);
    }
    let log = tracing_subscriber::registry().with(targets);
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    if json {
        log.with(lines.json().flatten_event(true)).init();
    } else {
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        log.with(lines.with_target(false).with_ansi(colour)).init();
    }
}

pub fn print(text: impl fmt::Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// On one line, so that a stream of them can be read line by line.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value)?)
}

pub fn bytes(count: u64) -> String {
    indicatif::HumanBytes(count).to_string()
}

/// `1 file`, `1,024 files`.
pub fn count(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}
