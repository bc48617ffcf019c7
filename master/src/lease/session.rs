//! One node's lease, and the events that it has yet to acknowledge.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use larder_protocol::{Ino, pb};
use prost::Message;
use tokio::sync::Notify;

use super::{ChangeId, Kind};

/// Beyond this, content statuses are dropped: a node can ask for them. Other events are bounded by the calls that wait.
const MAX_EVENTS: usize = 50_000;
/// A node that has no volumes left says so only by sending no more reports.
const REPORT_LIFE: Duration = Duration::from_secs(15);
const REPLY_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum SessionState {
    /// It has not yet spoken to this leader.
    Inherited,
    Live,
    /// Its lease ended during a restart.
    Away,
}

struct Waiting {
    /// Shared by all the nodes that it goes to.
    kind: Arc<Kind>,
    since: Instant,
    change: Option<ChangeId>,
}

pub struct Session {
    pub member: pb::Member,
    pub expires: Instant,
    /// The node knows that it has nothing from before this session, or that it has kept everything.
    pub confirmed: bool,
    /// Until then, having no reports may only mean that none has come yet.
    pub(super) reports_due: Option<Instant>,
    /// Told of each event, and of the session's end.
    pub wake: Arc<Notify>,
    pub(super) number: u64,
    pub(super) state: SessionState,
    pub(super) kept_until: Option<Instant>,
    pub(super) holds: HashSet<Ino>,
    pub(super) holds_everything_until: Option<Instant>,
    events: VecDeque<Waiting>,
    /// With when they came.
    reports: Option<(Vec<pb::VolumeReport>, Instant)>,
    /// The serial of the event before the first in `events`.
    acknowledged: u64,
}

impl Session {
    pub(super) fn new(member: pb::Member, expires: Instant) -> Self {
        Self {
            member,
            expires,
            confirmed: false,
            reports: None,
            reports_due: None,
            wake: Arc::default(),
            number: 0,
            state: SessionState::Live,
            kept_until: None,
            holds: HashSet::new(),
            holds_everything_until: None,
            events: VecDeque::new(),
            acknowledged: 0,
        }
    }

    pub(super) fn reopen(&mut self, member: pb::Member, number: u64, kept: bool, now: Instant, lease: Duration) {
        (self.member, self.number, self.confirmed) = (member, number, kept);
        (self.state, self.kept_until, self.acknowledged) = (SessionState::Live, None, 0);
        // Every token is granted anew.
        self.events.retain(|event| !matches!(*event.kind, Kind::Recall(_)));
        self.extend(now, lease);
        self.wake.notify_waiters();
    }

    pub(super) fn extend(&mut self, now: Instant, lease: Duration) {
        let from = self.events.front().map_or(now, |oldest| oldest.since.min(now));
        self.expires = self.expires.max(from + lease);
    }

    pub(super) fn push(&mut self, kind: Arc<Kind>, change: Option<ChangeId>, now: Instant) {
        if self.state != SessionState::Away && (self.events.len() < MAX_EVENTS || !matches!(*kind, Kind::Settled(_))) {
            self.events.push_back(Waiting { kind, since: now, change });
            self.wake.notify_waiters();
        }
    }

    /// Returns the changes that waited for those events.
    pub(super) fn acknowledge(&mut self, serial: u64) -> Vec<ChangeId> {
        let count = serial.saturating_sub(self.acknowledged).min(self.events.len() as u64);
        self.acknowledged += count;
        self.events.drain(..count as usize).filter_map(|event| event.change).collect()
    }

    pub fn report(&mut self, reports: Vec<pb::VolumeReport>, now: Instant) {
        self.reports = Some((reports, now));
    }

    pub fn reports(&self, now: Instant) -> &[pb::VolumeReport] {
        self.reports.as_ref().filter(|(_, since)| now < *since + REPORT_LIFE).map_or(&[], |(reports, _)| reports)
    }

    pub fn has_reported(&self, now: Instant) -> bool {
        self.reports.is_some() || self.reports_due.is_none_or(|due| due <= now)
    }

    /// The first events that are not acknowledged.
    pub fn events(&self) -> Vec<pb::Event> {
        let (mut events, mut bytes) = (Vec::new(), 0);
        for (waiting, serial) in self.events.iter().zip(self.acknowledged + 1..) {
            if bytes >= REPLY_BYTES {
                break;
            }
            let event = pb::Event { serial, kind: Some(Kind::clone(&waiting.kind)) };
            bytes += event.encoded_len();
            events.push(event);
        }
        events
    }
}
