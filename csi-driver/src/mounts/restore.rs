//! Gives pods a new mount for one that has died: with both its holders, or at the end of the grace period.

use std::{
    collections::BTreeMap,
    path::Path,
    time::{Duration, Instant},
};

use larder_protocol::{
    Error, Result,
    mount::{self, Entry, Line},
    provision::Location,
};

use super::{Health, Mounts, SERVER_TIMEOUT, TIMEOUT, folder_name, forced_flags, subdir_of};
use crate::{access, bind, namespaces, selinux};

/// After a failure, which may last, as when a pod's directory has been deleted.
const RETRY: Duration = Duration::from_secs(30);

impl Mounts {
    pub fn restore(&self) -> Result<()> {
        self.failed.lock().retain(|_, when| when.elapsed() < RETRY);
        let lines = mount::lines_of(Path::new("/proc/self"))?;
        let dead = namespaces::bare(&lines, |entry| self.is_pods(entry) && self.health(entry) == Health::Dead);
        for (device, entry) in BTreeMap::from_iter(dead.map(|line| (line.entry.device, &line.entry))) {
            let due = !self.failed.lock().contains_key(&device);
            if due && let Err(error) = self.restore_device(entry) {
                tracing::warn!(%error, volume = entry.source, "can't restore a dead mount yet");
                self.failed.lock().insert(device, Instant::now());
            }
        }
        Ok(())
    }

    fn restore_device(&self, dead: &Entry) -> Result<()> {
        let mut bases: Vec<_> = self.bases().filter(|base| base.ends_with(folder_name(&dead.source))).collect();
        if bases.len() > 1 {
            bases.retain(|base| mount::at(base).is_ok_and(|entry| entry.is_some_and(|own| own.device == dead.device)));
        }
        let [base] = &bases[..] else { return Err(Error::io("its cluster is not known; delete its pods")) };
        let cluster = base.parent().and_then(Path::file_name).unwrap_or_default().to_string_lossy().into();
        let location = Location { cluster, volume: dead.source.clone(), subdir: Vec::new() };
        // Until the cache node has been heard, the mount may be alive there.
        let Ok(holder) = self.connected_holder(&location.cluster, Duration::ZERO) else { return Ok(()) };
        if !mount::probe(&dead.mountpoint, SERVER_TIMEOUT).is_err_and(|error| error.errno == libc::ENOTCONN) {
            return Ok(());
        }

        let _base = self.busy.take(base.clone(), TIMEOUT)?;
        self.mount(&holder, &location, base, selinux::label_of(dead.device)?.as_deref())?;
        let forced = mount::at(base)?.map(|entry| forced_flags(&holder, &entry));
        let forced = forced.ok_or_else(|| Error::io("the new mount has vanished"))?;
        let pods = mount::table()?.into_iter().filter(|entry| entry.device == dead.device && self.is_pods(entry));
        let outcome = namespaces::replace(dead.device, |Line { entry, options, .. }| {
            let flags = access::flags_in(options) | forced;
            bind::detached(base, subdir_of(entry).as_ref(), flags, &self.staging(&location), TIMEOUT)
        });
        for Entry { mountpoint, .. } in pods.filter(|entry| self.shows_another(entry)) {
            tracing::info!(volume = dead.source, target = %mountpoint.display(), "restored a dead mount");
            *self.restored.lock().entry(mountpoint).or_default() += 1;
        }
        outcome
    }

    fn shows_another(&self, dead: &Entry) -> bool {
        self.health_at(&dead.mountpoint).is_ok_and(|health| health.is_some_and(|health| health != Health::Dead))
    }
}
