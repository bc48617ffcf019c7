//! Loads: jobs that bring files into the cache. They are rows, and a new leader takes up those that have not ended.

mod run;

use std::{sync::Arc, time::Duration};

use larder_protocol::pb::LoadPhase;

use super::{Error, Leader, LoadId, Result, State, prelude::*};

/// In one volume, of those that people start and of automatic ones each.
const MAX_ACTIVE: usize = 256;
const MAX_PATHS: usize = 1024;
const MAX_HOSTS: usize = 2048;
const COUNTING_TIMEOUT: Duration = Duration::from_secs(2);

fn check(request: &pb::StartLoadRequest) -> Result<()> {
    if !(1..=64).contains(&request.id.len()) || !request.id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
        return Err(Error::Invalid("a job's id has up to 64 letters, digits and dashes".into()));
    }
    if request.paths.len() > MAX_PATHS || request.hosts.len() > MAX_HOSTS {
        return Err(Error::Invalid(format!("a load takes up to {MAX_PATHS} paths and {MAX_HOSTS} nodes; split it")));
    }
    Ok(())
}

/// The inode at `path`, and its path from the root.
fn locate(txn: &Txn, mut ino: Ino, path: &str) -> Plan<(Ino, String)> {
    for name in path.split('/').filter(|name| !matches!(*name, "" | ".")) {
        let missing = || namespace::Error::Missing(format!("the volume has no {path}"));
        ino = txn.resolve_shown(ino, name)?.ok_or_else(missing)?.ino;
    }
    let node = txn.record(ino)?;
    if node.dir.partial && !txn.volume.source()?.can_list() {
        return Err(namespace::Error::Invalid("this source can't list a directory; load its files by name".into()));
    }
    Ok((ino, txn.key_of(&node)?))
}

impl Leader {
    pub fn resume_loads(self: &Arc<Self>) {
        for (id, stop) in self.state().loads.unfinished() {
            self.spawn(self.clone().run_load(id, stop));
        }
    }

    pub async fn start_load(self: &Arc<Self>, request: pb::StartLoadRequest) -> Result<pb::Load> {
        check(&request)?;
        let id = LoadId { volume: request.volume.clone(), id: request.id.clone() };
        if let Ok(known) = self.lock()?.loads.status(&id) {
            return Ok(known);
        }
        let base = if request.ino == 0 { self.lock()?.volume(&id.volume)?.root } else { request.ino };
        let (mut tops, mut paths) = (Vec::new(), Vec::new());
        for path in request.paths.iter().map(String::as_str).chain(request.paths.is_empty().then_some("")) {
            self.find_path(&id.volume, base, path).await?;
            let (top, path) = self.importing(&id.volume, |txn| locate(txn, base, path)).await?;
            tops.push(top);
            paths.push(path);
        }
        let (automatic, started) = (!request.reader.is_empty(), larder_protocol::now());
        let mut hosts = request.hosts;
        hosts.sort();
        hosts.dedup();
        let load = pb::Load { id: request.id, paths, hosts, automatic, started, ..Default::default() };
        let record = LoadRecord { load, tops, reader: request.reader, lanes: Vec::new() };
        {
            let mut state = self.lock()?;
            let active = || state.loads.of_kind(&id.volume, automatic, false);
            let twin = |it: &LoadRecord| {
                it.load.id == id.id || automatic && (&it.tops, &it.reader) == (&record.tops, &record.reader)
            };
            if let Some((known, _)) = active().find(|(_, other)| twin(other)) {
                return state.loads.status(known);
            }
            if active().count() >= MAX_ACTIVE {
                return Err(Error::Busy(format!("{MAX_ACTIVE} loads are running in this volume; wait for some")));
            }
            let stop = state.loads.insert(id.clone(), record);
            state.update_load(&id, |_| {})?;
            self.spawn(self.clone().run_load(id.clone(), stop));
        }
        let counted =
            |state: &mut State| Ok(Some(state.loads.status(&id)?).filter(|load| load.phase() != LoadPhase::Pending));
        let load = self.wait(&self.signals.load_changed, COUNTING_TIMEOUT, counted).await?;
        load.map_or_else(|| self.lock()?.loads.status(&id), Ok)
    }

    pub async fn list_loads(&self, request: pb::LoadRef) -> Result<pb::ListLoadsReply> {
        let (state, id) = (self.lock()?, LoadId { volume: request.volume, id: request.id });
        state.volume(&id.volume)?;
        let ids =
            if id.id.is_empty() { state.loads.of_volume(&id.volume).map(|(id, _)| id).collect() } else { vec![&id] };
        let mut loads = ids.into_iter().map(|id| state.loads.status(id)).collect::<Result<Vec<_>>>()?;
        loads.sort_by_key(|load| load.started);
        Ok(pb::ListLoadsReply { loads })
    }

    pub async fn cancel_load(&self, request: pb::LoadRef) -> Result<pb::Load> {
        let (mut state, id) = (self.lock()?, LoadId { volume: request.volume, id: request.id });
        state.update_load(&id, |record| record.load.set_phase(LoadPhase::Cancelled))?;
        state.loads.status(&id)
    }
}
