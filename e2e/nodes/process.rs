//! A runtime that stands in for a process.

use larder_e2e::DEADLINE;
use tokio::runtime::{Builder, Handle, Runtime};

pub struct Process {
    runtime: Option<Runtime>,
    pub handle: Handle,
}

impl Process {
    pub fn new() -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
        Self { handle: runtime.handle().clone(), runtime: Some(runtime) }
    }

    /// Every task ends where it stands.
    pub async fn kill(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            tokio::task::spawn_blocking(|| runtime.shutdown_timeout(DEADLINE)).await.unwrap();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
