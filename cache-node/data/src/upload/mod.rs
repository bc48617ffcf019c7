//! Carries out the master's tasks, each one step towards making the source match the namespace.

mod ranges;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::{
    Error as WireError, Ino,
    pb::{
        Content, Empty, Fate as ContentStatus, Holders, Loss, PutTask, Task, finish_task_request::Outcome, task::Kind,
    },
};
use larder_source::{Payload, Written};

use crate::{Cause, Data, Error, FileRef, Origin, Placement, Result, because};

/// No source takes a smaller file in parts.
const IN_PARTS: u64 = 5 << 20;

/// Safe to cancel, and to run twice.
pub async fn perform(task: Task, origin: Arc<dyn Origin>, data: Arc<Data>) -> Outcome {
    match run(task, &origin, &data).await {
        Ok(outcome) => outcome,
        Err(Error::Stale(_)) => Outcome::Vanished(Empty {}),
        Err(error) => Outcome::Failed(WireError::from(error).into()),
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
            for (slash, _) in dir.rmatch_indices('/').take((task.parents as usize).saturating_add(1)) {
                origin.source()?.remove_directory(&dir[..=slash]).await?;
                counters.backend_deletes.add(1);
            }
            Ok(if task.parents == 0 { Outcome::Done(Empty {}) } else { Outcome::DoneWithParents(Empty {}) })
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
    let held = data.should_hold(&file.content);
    let suspect = held && data.store.dirty_state(file.content.content_id()).is_some_and(|held| held.suspect);
    let mut loss = if suspect { data.find_damage(&file).await? } else { None };
    let unreadable = Arc::new(AtomicBool::new(false));
    // Even with a loss, the source may show that an earlier attempt has stored it.
    let open = || {
        let unreadable = unreadable.clone();
        match loss {
            Some(_) => stream::iter([Err(WireError::from_errno(libc::ESTALE))]).boxed(),
            // No node holds an empty file.
            None if size == 0 => stream::empty().boxed(),
            None => data.stream(file.clone()).inspect_err(move |_| unreadable.store(true, Relaxed)).err_into().boxed(),
        }
    };
    let ranges =
        if size > IN_PARTS && loss.is_none() { Some(data.ranges(&file, unreadable.clone()).await?) } else { None };
    let payload = Payload { size, tag: &tag, open: &open };
    let written = origin.source()?.put_ranges(&given(task.target)?, &payload, ranges.as_ref(), repeat).await;
    let copied = ranges.map_or(0, |ranges| ranges.copied.into_inner());
    let unreadable = unreadable.load(Relaxed) && written.is_err();
    // A conflict copy must be whole.
    if held && loss.is_none() && (unreadable || matches!(written, Ok(Written::Conflict))) {
        loss = if data.lacks_base(&file).await? { Some(Loss::BaseGone) } else { data.find_damage(&file).await? };
    }
    if let Some(loss) = loss.filter(|_| !matches!(written, Ok(Written::Stored(_)))) {
        report(&file, loss).await?;
    }
    Ok(count(origin, written?, size - copied))
}

/// Fails unless the task should end as it would have without the report.
async fn report(file: &FileRef, loss: Loss) -> Result<()> {
    let what = || format!("this node no longer has all of inode {}", file.ino);
    match file.origin.report_loss(file.ino, file.content.content_id(), loss).await {
        Ok(ContentStatus::Dirty) => Err(Error::Failed(Cause::Message(format!("{}: another node may", what()).into()))),
        // No file has this version any more, so the task is not worth repeating.
        Ok(_) => Err(Error::SUPERSEDED),
        // Its writers may yet replace it, or go on in a conflict copy. Or the master is of the first release.
        Err(Error::InUse(_) | Error::Unsupported(_)) => Ok(()),
        Err(error) => Err(Error::Failed(error.during(what()))),
    }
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
    field.ok_or(Error::Unsupported(because("the master sent a task that this node does not know; upgrade it")))
}
