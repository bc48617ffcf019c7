//! Memory, descriptors and disk use over time.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use larder_e2e::sh;

use super::faults::SPARED;
use crate::rig::{Larder, state_dir, text};

/// From the middle third of the samples to the last, a median may grow by a tenth and by this many MiB or descriptors.
const SLACK: f64 = 8.0;
/// With fewer, the middle third is still warming up.
const LEAST_SAMPLES: usize = 30;

pub struct Usage {
    processes: Vec<(&'static str, PathBuf)>,
    samples: BTreeMap<String, Vec<f64>>,
}

impl Usage {
    pub fn of(larder: &Larder) -> Self {
        let find = |component| {
            let pod = larder.pod_on(component, SPARED);
            let container = text(&pod, "/status/containerStatuses/0/containerID").trim_start_matches("containerd://");
            let is_its =
                |path: &PathBuf| fs::read_to_string(path.join("cgroup")).is_ok_and(|text| text.contains(container));
            (component, fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path()).find(is_its).unwrap())
        };
        Self { processes: ["cache-node", "csi", "master"].map(find).into(), samples: BTreeMap::new() }
    }

    pub fn sample(&mut self) {
        let mut note = |what: String, value: f64| self.samples.entry(what).or_default().push(value);
        let mib = |dir: &Path, script: &str| sh(dir, script).trim().parse::<f64>().unwrap() / 1024.0;
        for (component, process) in &self.processes {
            note(format!("{component}: memory, MiB"), mib(process, "awk '/^RssAnon/ { print $2 }' status"));
            note(format!("{component}: descriptors"), fs::read_dir(process.join("fd")).unwrap().count() as f64);
        }
        for (what, dirs) in [("all cache nodes", "var/lib/larder"), ("all masters and workers", "mnt/volumes")] {
            // Files come and go while it counts.
            let script = format!("{{ du -skc node*/disk/{dirs} || true; }} | tail -n 1 | cut -f 1");
            note(format!("{what}: disk, MiB"), mib(&state_dir(), &script));
        }
    }

    pub fn assert_flat(&self) {
        let mut growing = Vec::new();
        for (what, samples) in &self.samples {
            let median = |third: usize| {
                let mut part = samples[third * samples.len() / 3..((third + 1) * samples.len()).div_ceil(3)].to_vec();
                part.sort_by(f64::total_cmp);
                part[part.len() / 2]
            };
            eprintln!("{what}: by thirds {:.0?}, from {samples:.0?}", [0, 1, 2].map(median));
            growing.extend((samples.len() >= LEAST_SAMPLES && median(2) > 1.1 * median(1) + SLACK).then_some(what));
        }
        assert!(growing.is_empty(), "these keep growing: {growing:?}");
    }
}
