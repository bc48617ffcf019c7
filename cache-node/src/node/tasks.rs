//! Runs the master's upload queue.

use std::{collections::HashSet, sync::Arc, time::Duration};

use larder_protocol::pb::{self, finish_task_request::Outcome};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::JoinSet, time::sleep};

use super::Node;
use crate::upload;

/// Small uploads are bound by latency; large ones share a memory budget of their own.
const PARALLEL: usize = 32;

impl Node {
    pub(super) async fn run_tasks(self: Arc<Self>) {
        let slots = Arc::new(Semaphore::new(PARALLEL));
        let running = Arc::new(Mutex::new(HashSet::new()));
        let mut tasks = JoinSet::new();
        // An upload may be of a version that only a recovered draft can produce.
        self.until_recovered().await;
        loop {
            while tasks.try_join_next().is_some() {}
            drop(slots.acquire().await);
            let limit = slots.available_permits() as u32;
            let request =
                |session| pb::TakeTasksRequest { session, limit, running: running.lock().iter().copied().collect() };
            let taken = self.session.call(|mut master, id| async move { master.take_tasks(request(id)).await }).await;
            let Ok(taken) = taken.inspect_err(|error| tracing::debug!(%error, "can't take tasks")) else {
                sleep(Duration::from_secs(1)).await;
                continue;
            };
            for task in taken.tasks {
                let Ok(slot) = slots.clone().acquire_owned().await else { return };
                if !running.lock().insert(task.id) {
                    continue;
                }
                let (node, running) = (self.clone(), running.clone());
                tasks.spawn(async move {
                    let id = task.id;
                    node.run_task(task).await;
                    running.lock().remove(&id);
                    drop(slot);
                });
            }
        }
    }

    async fn run_task(&self, task: pb::Task) {
        let id = task.id;
        let outcome = match self.volume(&task.volume).await {
            Ok(volume) => upload::perform(task, volume, self.data.clone()).await,
            Err(error) => Outcome::Failed(error.into()),
        };
        let request = |session| pb::FinishTaskRequest { session, task: id, outcome: Some(outcome.clone()) };
        if let Err(error) =
            self.session.call(|mut master, id| async move { master.finish_task(request(id)).await }).await
        {
            tracing::warn!(%error, "can't report a finished upload; it will be repeated");
        }
    }
}
