//! Everything that reaches the terminal or the log.

use std::{
    fmt,
    io::{self, IsTerminal, Write},
};

use anyhow::Result;
use larder_protocol::{observe, units::Span};
use serde::Serialize;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt::format::FmtSpan, layer::SubscriberExt, util::SubscriberInitExt};

/// A line for the user. Unlike `eprintln!`, it survives a closed terminal.
macro_rules! say {
    ($($text:tt)*) => {{
        let _ = std::io::Write::write_all(&mut std::io::stderr(), format!("larder: {}\n", format!($($text)*)).as_bytes());
    }};
}
pub(crate) use say;

/// A mistake in the command line that clap can't see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

#[derive(Clone, Copy, clap::Args)]
pub struct Log {
    /// How much to log
    #[arg(long, global = true, value_enum, ignore_case = true, value_name = "LEVEL", default_value_t = Level::Info)]
    #[arg(display_order = 100)]
    log_level: Level,
    /// Log where the time went in a call that takes this long; 0 is never
    #[arg(long, global = true, env = "LARDER_SLOW_CALL", value_name = "DURATION", display_order = 101)]
    #[arg(default_value_t = Span(observe::DEFAULT_SLOW_CALL))]
    slow_call: Span,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Level {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

impl Log {
    /// The same settings, for a child.
    pub fn flags(self) -> [String; 2] {
        [format!("--log-level={:?}", self.log_level).to_lowercase(), format!("--slow-call={}", self.slow_call)]
    }

    pub fn start(self, json: bool) {
        observe::set_slow_call(self.slow_call.0);
        // Libraries never go below warnings: their debug lines hold signed requests.
        let (ours, libraries) = match self.log_level {
            Level::Error => (LevelFilter::ERROR, LevelFilter::OFF),
            Level::Warn => (LevelFilter::WARN, LevelFilter::ERROR),
            Level::Info => (LevelFilter::INFO, LevelFilter::ERROR),
            Level::Debug => (LevelFilter::DEBUG, LevelFilter::WARN),
            Level::Trace => (LevelFilter::TRACE, LevelFilter::WARN),
        };
        let mut targets = Targets::new().with_default(libraries).with_target("larder", ours);
        if !json && ours == LevelFilter::INFO {
            // Elections are no news on one machine. The longest prefix wins.
            let quiet = ["larder_master", "larder_master::raft"].map(|target| (target, LevelFilter::WARN));
            targets = targets.with_targets(quiet).with_target("larder_master::", ours);
        }
        let log = tracing_subscriber::registry().with(targets);
        let spans = if ours == LevelFilter::TRACE { FmtSpan::CLOSE } else { FmtSpan::NONE };
        let lines =
            tracing_subscriber::fmt::layer().with_writer(io::stderr).with_span_events(spans).log_internal_errors(false);
        if json {
            log.with(lines.json().flatten_event(true)).init();
        } else {
            let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            log.with(lines.with_target(false).with_ansi(colour)).init();
        }
    }
}

pub fn print(text: impl fmt::Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// On one line, so that a stream of them can be read line by line.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value)?)
}

/// Each column but the last is as wide as its longest cell, up to `max_width`.
pub fn columns(heading: [&str; 4], rows: impl Iterator<Item = [String; 4]>, max_width: usize) -> String {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let [a, b, c] = [0, 1, 2].map(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0).min(max_width));
    rows.iter().map(|[w, x, y, z]| format!("{w:a$}  {x:b$}  {y:c$}  {z}")).collect::<Vec<_>>().join("\n")
}

pub fn bytes(count: u64) -> String {
    indicatif::HumanBytes(count).to_string()
}

/// `1 file`, `1,024 files`.
pub fn count(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}
