//! The calls that a node makes to the master about one volume, other than those for names.

use std::{sync::Arc, time::Duration};

use larder_protocol::{
    Ino,
    pb::{self, TokenKind},
};
use tokio::time::Instant;

use crate::{Error, Result, rpc, session::Session};

/// A read that wants the rest of its file does without a job rather than wait longer.
const GUESS_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Master {
    pub(crate) session: Arc<Session>,
    pub(crate) volume: String,
}

impl Master {
    pub(crate) fn id(&self) -> String {
        self.volume.clone()
    }

    pub(crate) async fn describe(&self) -> Result<pb::Volume> {
        self.session.call(rpc!(get_volume, |_| pb::GetVolumeRequest { volume: self.id() })).await
    }

    /// Also says which session the token belongs to.
    pub(crate) async fn acquire(&self, ino: Ino, kind: TokenKind) -> Result<(u64, pb::AcquireReply)> {
        let request = |session| pb::AcquireRequest { session, volume: self.id(), ino, kind: kind.into() };
        // A holder that is restarting keeps its token for a grace period.
        let deadline = Instant::now() + 2 * self.session.grace;
        loop {
            match self.session.call_in_session(rpc!(acquire, |session| request(session))).await {
                Err(Error::Busy(_)) if Instant::now() < deadline => {}
                Err(Error::Busy(_)) => return Err(Error::TokenKept),
                answer => return answer,
            }
        }
    }

    /// One round of waiting for what is queued under `ino`, or under `name` in it.
    pub(crate) async fn flush(&self, ino: Ino, name: &str, mark: u64, wait: Duration) -> Result<pb::FlushReply> {
        let wait_ms = wait.as_millis() as u32;
        let request = |session| pb::FlushRequest { session, volume: self.id(), ino, name: name.into(), wait_ms, mark };
        self.session.call(rpc!(flush, |session| request(session))).await
    }

    pub(crate) async fn usage(&self, ino: Ino, only_quota: bool) -> Result<pb::UsageReply> {
        self.session.call(rpc!(usage, |_| pb::UsageRequest { volume: self.id(), ino, only_quota })).await
    }

    /// Loads a file or a subtree into the shared tier, or for a `reader` a file into that node.
    pub(crate) async fn start_load(&self, ino: Ino, reader: Option<&str>) -> Result<pb::Load> {
        let mut request = pb::StartLoadRequest { volume: self.id(), ino, ..Default::default() };
        (request.id, request.reader) = (format!("{:012x}", rand::random::<u64>() >> 16), reader.unwrap_or("").into());
        let timeout = if reader.is_some() { GUESS_TIMEOUT } else { self.session.grace };
        self.session.lifecycle_within(timeout, rpc!(start_load, request.clone())).await
    }

    /// Tells the volume's users of data that was set aside or lost: in the master's log, in `larder status` and by a
    /// Kubernetes Event. `reason` is one word in CamelCase. `message` names `path`, the cause and each place in `kept`.
    pub async fn notice(&self, reason: &str, path: &str, message: String, kept: Vec<pb::Kept>) {
        let notice = pb::Notice { reason: reason.into(), path: path.into(), message, kept, ..Default::default() };
        let request = |session| pb::RecordNoticeRequest { session, volume: self.id(), notice: Some(notice.clone()) };
        if let Err(error) = self.session.call(rpc!(record_notice, |session| request(session))).await {
            tracing::warn!(volume = self.volume, %error, "the master was not told: {}", notice.message);
        }
    }
}
