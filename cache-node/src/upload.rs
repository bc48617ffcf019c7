//! Carries out the master's tasks, each one step towards making the source match the namespace.

use std::sync::Arc;

use futures::{StreamExt, stream};
use larder_protocol::{
    Error, Ino, Result,
    pb::{Content, Empty, Holders, PutTask, Task, finish_task_request::Outcome, task::Kind},
};
use larder_source::{Payload, Written};

use crate::data::{Data, FileRef, Origin, Placement};

/// Safe to cancel, and to run twice.
pub async fn perform(task: Task, origin: Arc<dyn Origin>, data: Arc<Data>) -> Outcome {
    match run(task, &origin, &data).await {
        Ok(outcome) => outcome,
        Err(Error { errno: libc::ESTALE, .. }) => Outcome::Vanished(Empty {}),
        Err(error) => Outcome::Failed(error.into()),
    }
}

async fn run(task: Task, origin: &Arc<dyn Origin>, data: &Arc<Data>) -> Result<Outcome> {
    let counters = origin.counters();
    match given(task.kind)? {
        Kind::Put(task_put) => put(task_put, task.repeat, origin, data).await,
        Kind::Copy(copy) => {
            let written = origin.source()?.copy(&given(copy.from)?, &given(copy.target)?, task.repeat).await?;
            Ok(count(origin, written, 0))
        }
        Kind::Delete(delete) => {
            if !origin.source()?.delete(&given(delete.object)?).await? {
                return Ok(Outcome::Conflict(Empty {}));
            }
            counters.backend_deletes.add(1);
            Ok(Outcome::Done(Empty {}))
        }
        Kind::MakeDirectory(dir) => {
            origin.source()?.make_directory(&dir).await?;
            counters.backend_store.record(0);
            Ok(Outcome::Done(Empty {}))
        }
        Kind::RemoveDirectory(dir) => {
            origin.source()?.remove_directory(&dir).await?;
            counters.backend_deletes.add(1);
            Ok(Outcome::Done(Empty {}))
        }
        Kind::Replicate(replicate) => {
            let nodes =
                data.replicate(file(origin, replicate.ino, given(replicate.content)?), replicate.copies).await?;
            Ok(Outcome::Replicated(Holders { nodes }))
        }
    }
}

async fn put(task: PutTask, repeat: bool, origin: &Arc<dyn Origin>, data: &Arc<Data>) -> Result<Outcome> {
    let file = file(origin, task.ino, given(task.content)?);
    let (size, tag) = (file.content.size, file.content.content_id().to_string());
    // No node holds an empty file.
    let open = || if size == 0 { stream::empty().boxed() } else { data.stream(file.clone()) };
    let written = origin.source()?.put(&given(task.target)?, &Payload { size, tag: &tag, open: &open }, repeat).await?;
    Ok(count(origin, written, size))
}

fn count(origin: &Arc<dyn Origin>, written: Written, bytes: u64) -> Outcome {
    match written {
        Written::Stored(object) => {
            origin.counters().backend_store.record(bytes);
            Outcome::Stored(object)
        }
        Written::Conflict => Outcome::Conflict(Empty {}),
    }
}

fn file(origin: &Arc<dyn Origin>, ino: Ino, content: Content) -> FileRef {
    FileRef { origin: origin.clone(), ino, content, placement: Placement::default() }
}

fn given<T>(field: Option<T>) -> Result<T> {
    field.ok_or_else(|| Error::new(libc::EOPNOTSUPP, "the master sent a task that this node does not know; upgrade it"))
}
