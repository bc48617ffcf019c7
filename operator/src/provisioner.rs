//! Volumes for claims of our StorageClasses.
//!
//! The PersistentVolume comes first and goes last, held by a finalizer. It is thus the record of a scratch volume,
//! and nothing leaks wherever the operator is stopped.

mod claim;
mod scratch;

use std::sync::Arc;

use kube::runtime::{Controller, watcher};

use crate::context::{Context, drive};

const PROVISIONED_BY: &str = "pv.kubernetes.io/provisioned-by";

pub async fn run(cx: Arc<Context>) {
    tokio::join!(
        drive(Controller::new(cx.all(), watcher::Config::default()), cx.clone(), claim::reconcile),
        drive(Controller::new(cx.all(), watcher::Config::default()), cx.clone(), scratch::reconcile),
    );
}
