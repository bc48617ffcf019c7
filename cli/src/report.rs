//! `larder status` and `larder stats`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::{HumanCount, HumanDuration};
use larder_protocol::{
    control::{self, Request, Stats, Status},
    now,
    units::Span,
};

use crate::output::{bytes, count, print, print_json};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const EVENTS_SHOWN: usize = 10;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub struct PathArgs {
    /// A file or directory in a mount
    pub path: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct StatsArgs {
    /// A mount, or any path in it
    dir: PathBuf,
    /// Print again every second, with rates
    #[arg(long)]
    watch: bool,
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
}

pub fn status(args: PathArgs) -> Result<()> {
    let status: Status = control::ask(&args.path, &Request::Status)?;
    if args.json { print_json(&status) } else { print(status_table(&status)) }
}

pub fn stats(args: StatsArgs) -> Result<()> {
    let mut earlier: Option<(Stats, Instant)> = None;
    loop {
        let stats: Stats = control::ask(&args.dir, &Request::Stats)?;
        if args.json {
            print_json(&stats)?;
        } else {
            let table = stats_table(&stats, earlier.as_ref().map(|(stats, at)| (stats, at.elapsed())));
            match (args.watch, io::stdout().is_terminal()) {
                (true, true) => print(format!("{CLEAR_SCREEN}{table}"))?,
                (true, false) => print(format!("{table}\n"))?,
                (false, _) => print(table)?,
            }
        }
        if !args.watch {
            return Ok(());
        }
        earlier = Some((stats, Instant::now()));
        thread::sleep(WATCH_INTERVAL);
    }
}

fn status_table(status: &Status) -> String {
    // Rounded down, so that 100% means all of it.
    let share = (u128::from(status.cached_bytes) * 100).checked_div(status.size.into()).unwrap_or(100).min(100);
    let mut rows = vec![
        ("Size", format!("{} in {}", bytes(status.size), count(status.files, "file"))),
        ("Cached", format!("{} ({share}%)", bytes(status.cached_bytes))),
    ];
    let tiers = status.tiers.iter().filter(|(_, size)| **size > 0);
    rows.extend(tiers.map(|(medium, size)| ("", format!("{} in {medium}", bytes(*size)))));
    let waiting = match (status.dirty_bytes, status.pending_changes) {
        (0, 0) => "nothing".into(),
        (size, 0) => bytes(size),
        (size, changes) => format!("{} in {}", bytes(size), count(changes, "change")),
    };
    rows.push(("Not in source", waiting));
    rows.extend(
        (status.conflicts > 0).then(|| ("Conflicts", format!("{}; `larder queue` lists them", status.conflicts))),
    );
    if let Some(expiry) = status.expires_at {
        let action = status.ttl_action.as_deref().map(|action| format!(" ({action})")).unwrap_or_default();
        let when = match expiry.saturating_sub(now() as u64 / 1_000_000_000) {
            0 => "at the next check".into(),
            // Seconds matter only when there are few.
            left => format!("in {}", Span::secs(if left > 3600 { left / 60 * 60 } else { left })),
        };
        rows.push(("Expires", format!("{when}{action}")));
    }
    rows.extend(status.ttl_result.clone().map(|result| ("Last expiry", result)));
    rows.extend(status.upload_error.clone().map(|error| ("Upload error", error)));
    let (earlier, latest) = status.events.split_at(status.events.len().saturating_sub(EVENTS_SHOWN));
    if !earlier.is_empty() {
        rows.push(("Event", format!("{} before these; --json lists them", count(earlier.len() as u64, "event"))));
    }
    for event in latest {
        let age = HumanDuration(Duration::from_secs((now() as u64 / 1_000_000_000).saturating_sub(event.at)));
        rows.push(("Event", format!("{age} ago, {}: {}", event.reason, event.message)));
    }
    rows.extend(status.partial.then(|| ("Note", "only part of the tree was counted; ask about a smaller one".into())));
    rows.iter().map(|(name, value)| format!("{name:<15}{value}")).collect::<Vec<_>>().join("\n")
}

/// Calls, and bytes where they are counted.
fn traffic(stats: &Stats) -> [(&'static str, u64, Option<u64>); 7] {
    [
        ("Cache reads", stats.cache_load_calls, Some(stats.cache_load_volume)),
        ("Cache writes", stats.cache_store_calls, Some(stats.cache_store_volume)),
        ("Cache deletes", stats.cache_delete_calls, None),
        ("Peer reads", stats.peer_load_calls, Some(stats.peer_load_volume)),
        ("Source reads", stats.backend_load_calls, Some(stats.backend_load_volume)),
        ("Source writes", stats.backend_store_calls, Some(stats.backend_store_volume)),
        ("Source deletes", stats.backend_delete_calls, None),
    ]
}

fn stats_table(stats: &Stats, earlier: Option<(&Stats, Duration)>) -> String {
    let (hits, misses) = (HumanCount(stats.cache_hits), HumanCount(stats.cache_misses));
    let passthrough = if stats.passthrough { count(stats.passthrough_opens, "open") } else { "off".into() };
    let mut lines = vec![
        format!("Hit ratio       {:.1}% (hits {hits}, misses {misses})", stats.cache_hit_ratio * 100.0),
        format!("Passthrough     {passthrough}"),
        format!("Past the cache  {}", count(stats.cache_disabled, "open")),
        format!("Cache errors    {}", HumanCount(stats.cache_errors)),
        format!("Conflicts       {}", HumanCount(stats.conflicts)),
        format!("Server          pid {}", stats.server_pid),
        String::new(),
    ];
    let row = |name: &str, calls: &str, size: &str, rate: &str| {
        format!("{name:<14}{calls:>13}{size:>13}{rate:>15}").trim_end().to_owned()
    };
    lines.push(row("", "calls", "bytes", if earlier.is_some() { "now" } else { "" }));
    for (index, (name, calls, size)) in traffic(stats).into_iter().enumerate() {
        let rate = earlier.and_then(|(earlier, elapsed)| {
            let moved = size?.saturating_sub(traffic(earlier)[index].2?);
            Some(format!("{}/s", bytes((moved as f64 / elapsed.as_secs_f64()) as u64)))
        });
        let size = size.map(bytes).unwrap_or_default();
        lines.push(row(name, &HumanCount(calls).to_string(), &size, &rate.unwrap_or_default()));
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_lacks_one_byte_is_not_shown_as_whole() {
        let status = Status { size: 1 << 30, files: 1, cached_bytes: (1 << 30) - 1, ..Status::default() };
        let table = status_table(&status);
        assert!(table.contains("1.00 GiB in 1 file\n") && table.contains("(99%)"), "{table}");
    }

    #[test]
    fn rates_come_from_the_difference_and_survive_a_restart() {
        let earlier = Stats { backend_load_volume: 1 << 20, cache_load_volume: 9, ..Stats::default() };
        let now = Stats { backend_load_calls: 1200, backend_load_volume: 5 << 20, ..Stats::default() };
        let table = stats_table(&now, Some((&earlier, Duration::from_secs(2))));
        let rows: Vec<_> = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        assert!(rows.contains(&"Source reads 1,200 5.00 MiB 2.00 MiB/s".into()), "{table}");
        assert!(rows.contains(&"Cache reads 0 0 B 0 B/s".into()), "{table}");
    }
}
