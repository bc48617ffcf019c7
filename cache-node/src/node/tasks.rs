//! Runs the master's upload queue, and only under the lease: once that ends, the master gives the tasks to others.

use std::{collections::HashMap, sync::Arc, time::Duration};

use larder_data::upload;
use larder_protocol::pb::{self, finish_task_request::Outcome};
use larder_vfs::rpc;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;

use super::CacheNode;

/// Small uploads are bound by latency; large ones share a memory budget of their own.
const PARALLEL: usize = 32;

/// The tasks in hand, each with the means to stop it.
#[derive(Default)]
pub(super) struct Running(Mutex<HashMap<u64, CancellationToken>>);

impl Running {
    pub fn ids(&self) -> Vec<u64> {
        self.0.lock().keys().copied().collect()
    }

    pub fn stop_all(&self) {
        self.0.lock().values().for_each(CancellationToken::cancel);
    }
}

impl CacheNode {
    pub(super) async fn run_tasks(self: Arc<Self>) {
        let slots = Arc::new(Semaphore::new(PARALLEL));
        let mut tasks = JoinSet::new();
        // An upload may be of a version that only a recovered draft can produce.
        self.until_recovered().await;
        loop {
            while tasks.try_join_next().is_some() {}
            drop(slots.acquire().await);
            let limit = slots.available_permits() as u32;
            let request = |session| pb::TakeTasksRequest { session, limit, running: self.running.ids() };
            let take = self.session.call_in_session(rpc!(take_tasks, |session| request(session)));
            let Ok((session, taken)) = take.await.inspect_err(|error| tracing::debug!(%error, "can't take tasks"))
            else {
                sleep(Duration::from_secs(1)).await;
                continue;
            };
            for task in taken.tasks {
                let Ok(slot) = slots.clone().acquire_owned().await else { return };
                let (node, stop) = (self.clone(), CancellationToken::new());
                {
                    // A later session has been opened without a word of this task, so it may be another node's.
                    let mut running = self.running.0.lock();
                    if self.session.id() != session || running.contains_key(&task.id) {
                        continue;
                    }
                    running.insert(task.id, stop.clone());
                }
                tasks.spawn(async move {
                    let id = task.id;
                    node.run_task(task, stop).await;
                    node.running.0.lock().remove(&id);
                    drop(slot);
                });
            }
        }
    }

    async fn run_task(&self, task: pb::Task, stop: CancellationToken) {
        let id = task.id;
        let work = async {
            match self.volume(&task.volume).await {
                Ok(volume) => upload::perform(task, volume, self.data.clone()).await,
                Err(error) => Outcome::Failed(error.into()),
            }
        };
        let outcome = tokio::select! {
            biased;
            () = stop.cancelled() => None,
            outcome = self.session.while_leased(work) => outcome,
        };
        let Some(outcome) = outcome else {
            return tracing::info!(task = id, "an upload was stopped with the lease; it will be repeated");
        };
        let request = |session| pb::FinishTaskRequest { session, task: id, outcome: Some(outcome.clone()) };
        if let Err(error) = self.session.call(rpc!(finish_task, |session| request(session))).await {
            tracing::warn!(%error, "can't report a finished upload; it will be repeated");
        }
    }
}
