//! pjdfstest. The cases that fail or are skipped must be just those that docs/semantics.md lists.

use std::{collections::BTreeSet, fs};

use larder_e2e::{Bucket, Mount, run};

const DOCS: &str = include_str!("../../../docs/semantics.md");
const CASES: usize = 398;
const SETTINGS: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
allow_remount = false
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

/// The patterns in the rows `| CASES | OUTCOME | …` of the docs. A `*` stands for anything.
fn listed(outcomes: &[&str]) -> Vec<&'static str> {
    let section = DOCS.split("\n## ").find(|section| section.starts_with("pjdfstest")).unwrap();
    let rows = section.lines().map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let rows = rows.filter(|cells| cells.get(2).is_some_and(|outcome| outcomes.contains(outcome)));
    rows.flat_map(|cells| cells[1].split('`').skip(1).step_by(2)).collect()
}

fn matches(pattern: &str, case: &str) -> bool {
    pattern.split_once('*').map_or(pattern == case, |(start, end)| case.starts_with(start) && case.ends_with(end))
}

fn conforms(mount: &Mount, failing: &[&str]) {
    fs::write(mount.scratch("pjdfstest.toml"), SETTINGS).unwrap();
    fs::create_dir(mount.scratch("other")).unwrap();
    let mut pjdfstest = mount.command("pjdfstest");
    pjdfstest.env("NO_COLOR", "1").args(["-c", "pjdfstest.toml", "-s"]).arg(mount.scratch("other"));
    let outcome = run(pjdfstest.arg("-p").arg(mount.root()));
    let report = String::from_utf8_lossy(&outcome.stdout);
    let results: Vec<_> = report
        .lines()
        .filter_map(|line| line.split_once(' ').map(|(case, result)| (case, result.trim())))
        .filter(|(_, result)| matches!(*result, "ok" | "FAILED" | "skipped"))
        .collect();
    assert_eq!(results.len(), CASES, "{report}\n{}", outcome.stderr);

    let mut wrong = BTreeSet::new();
    for (result, patterns) in [("FAILED", listed(failing)), ("skipped", listed(&["skipped"]))] {
        for (case, found) in &results {
            if (*found == result) != patterns.iter().any(|pattern| matches(pattern, case)) {
                wrong.insert(format!("{case}: {found}"));
            }
        }
        let unused = patterns.iter().filter(|pattern| !results.iter().any(|(case, _)| matches(pattern, case)));
        wrong.extend(unused.map(|pattern| format!("{pattern}: no such case")));
    }
    let details: Vec<_> = report.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(wrong.is_empty(), "{}\ndocs/semantics.md says otherwise: {wrong:#?}", details.join("\n"));
}

#[test]
fn pjdfstest_on_a_scratch_volume() {
    conforms(&Mount::without_source(&[]).started(), &["fails"]);
}

#[test]
fn pjdfstest_on_a_bucket() {
    let bucket = Bucket::new("pjdfstest");
    let mount = Mount::of(&bucket, &[]).started();
    conforms(&mount, &["fails", "fails with a bucket"]);
    // It has removed all that it made, and none of that may be stuck in the queue.
    mount.flush();
    assert_eq!(bucket.keys(), [""; 0]);
}
