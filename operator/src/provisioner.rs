//! Volumes for claims of our StorageClasses.
//!
//! The PersistentVolume comes first and goes last, held by a finalizer. It is thus the record of a scratch volume,
//! and nothing leaks wherever the operator is stopped.

mod claim;
mod scratch;

use std::sync::Arc;

use crate::{Context, context::drive};

const PROVISIONED_BY: &str = "pv.kubernetes.io/provisioned-by";

pub async fn run(cx: Arc<Context>) {
    tokio::join!(
        drive(cx.controller(), cx.clone(), claim::reconcile),
        drive(cx.controller(), cx.clone(), scratch::reconcile),
    );
}
