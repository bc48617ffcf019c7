//! What a master does while it leads. All of it is rebuilt from the rows by the next leader.
//!
//! One lock covers the sessions and the rows as they will be once everything proposed is committed. Each read or
//! change is planned under it in one go, so they are atomic and need no locks of their own. Nothing learnt
//! under the lock leaves the master before `Leader::confirm`.

mod archive;
mod cleanup;
mod commit;
mod deferred;
mod error;
mod eviction;
mod loads;
mod names;
mod prelude;
mod sessions;
mod source;
mod state;
mod takeover;
mod uploads;
mod volumes;

use std::{sync::Arc, time::Duration};

use self::prelude::*;
pub use self::{
    commit::{Author, Leader},
    error::{Error, Result, WireError},
    state::*,
    takeover::note_orderly_stop,
};

/// A long command is a series of calls that each last this long, because a caller can't be interrupted in one.
const ROUND: Duration = Duration::from_millis(500);

impl Leader {
    /// Returns once every entry of earlier leaders has been applied.
    pub async fn start(replica: Arc<Replica>, term: Term, limits: Limits) -> Result<Arc<Self>> {
        takeover::begin(&replica, term).await?;
        let leader = Arc::new(Self::load(replica, term, limits).await?);
        leader.spawn(leader.clone().replicate());
        leader.spawn(leader.clone().watch_majority());
        leader.spawn(leader.clone().expire_sessions());
        leader.spawn(leader.clone().plan_uploads());
        leader.spawn(leader.clone().shorten_paths());
        leader.spawn(leader.clone().refresh_held());
        leader.spawn(leader.clone().expire_walks());
        leader.spawn(leader.clone().repair_copies());
        leader.spawn(leader.clone().announce_statuses());
        leader.spawn(leader.clone().clean_up());
        leader.spawn(leader.clone().check_expiries());
        leader.spawn(leader.clone().take_back_late_writes());
        leader.resume_loads();
        Ok(leader)
    }
}
