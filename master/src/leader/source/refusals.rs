//! Fails new changes at once while the source refuses such changes, so that programs hear of it.
//!
//! One refusal does not say whether the credentials can't write at all, or only not there. So after one, each change
//! first asks the source about its own directory. That is also how the end of the refusal shows.

use std::time::Duration;

use larder_protocol::pb::mutate_request::Change;

use crate::leader::{Error, Leader, Result, WireError, now, prelude::*};

/// A source that does not answer holds no change up for longer.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The same for the rename of an object that may be archived. The queue then finds out.
const ARCHIVE_TIMEOUT: Duration = Duration::from_secs(2);

impl Leader {
    /// Refuses the rename of an archived object while its caller can still be told.
    /// It asks the source only if that has shown archived objects.
    pub async fn refuse_archived(&self, volume: &str, change: &Change) -> Result<()> {
        if !matches!(change, Change::Rename(_) | Change::Remove(_)) {
            return Ok(());
        }
        let volume = self.lock()?.volume(volume)?;
        let Some(source) = volume.source.as_ref().ok().filter(|source| source.has_archives()) else { return Ok(()) };
        let (parent, name) = match change {
            Change::Rename(rename) => (rename.parent, &rename.name),
            Change::Remove(remove) if volume.spec.soft_delete => (remove.parent, &remove.name),
            _ => return Ok(()),
        };
        let node = self.lock()?.read(&volume, |txn| txn.child(parent, name))?;
        let clean = node.filter(|node| node.dirty_content().is_none());
        let Some(object) = clean.as_ref().and_then(|node| node.own_object()) else { return Ok(()) };
        match tokio::time::timeout(ARCHIVE_TIMEOUT, source.archived(object)).await {
            Ok(Ok(Some(refusal))) => {
                tracing::warn!(volume = volume.id, error = %refusal, "a rename was refused");
                Err(Error::Relayed(refusal))
            }
            _ => Ok(()),
        }
    }

    /// Why a change with these needs must fail, if it must. It asks the source only after a task has been refused.
    pub async fn refusal_of(&self, id: &str, needs: impl FnOnce(&Txn) -> Plan<Vec<Need>>) -> Option<Error> {
        let (volume, needs) = {
            let mut state = self.lock().ok()?;
            state.health.get_mut(id)?.refusals.is_suspected().then_some(())?;
            let volume = state.volume(id).ok().filter(|volume| !volume.spec.read_only)?;
            // The change itself finds what is wrong with it.
            let needs = state.read(&volume, needs).ok()?;
            (volume, needs)
        };
        for need in needs {
            if let Some(refusal) = Box::pin(self.ask_source(&volume, need)).await {
                return Some(Error::Relayed(refusal.context("the source refuses such changes")));
            }
        }
        None
    }

    async fn ask_source(&self, volume: &Volume, need: Need) -> Option<WireError> {
        if let Some(answer) = self.lock().ok()?.health.get(&volume.id)?.refusals.answer(&need) {
            return answer;
        }
        let answer = tokio::time::timeout(TIMEOUT, volume.source().ok()?.has_right(need.0, &need.1)).await;
        let mut state = self.lock().ok()?;
        let (refusal, has_ended) = state.health.get_mut(&volume.id)?.refusals.record(need, answer.ok().flatten());
        if has_ended {
            state.dispatch.retry_now(&volume.id, now());
        }
        refusal
    }
}
