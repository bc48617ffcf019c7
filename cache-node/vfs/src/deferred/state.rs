//! A node's delegations, and the files that it has made under them. No I/O.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use larder_protocol::{
    Ino,
    pb::{self, Inode, WriteState},
};
use tokio::time::Instant;

use super::journal::Record;

const MAX_FILES: usize = 256;
/// With fewer inode numbers left than this, more are asked for.
const FEW_NUMBERS: u64 = 192;
/// How long an unused delegation is kept.
const IDLE: Duration = Duration::from_secs(2);

/// Which of a volume's files go with a change. Those that are due always do, which keeps the order of uploads.
#[derive(Clone, Copy)]
pub enum Carry {
    Due,
    File(Ino),
    All,
}

/// A deferred file, as callers are to see it.
pub struct Unsent {
    pub inode: Arc<Inode>,
    /// Under any other, the master must be asked.
    pub session: u64,
}

/// What a request carries and asks for.
pub struct Sending {
    pub files: Vec<pb::DeferredFile>,
    pub wants_reservation: bool,
    epoch: u64,
}

struct Pending {
    record: Record,
    inode: Arc<Inode>,
    session: u64,
    /// The master may have it, so it can't be changed here any more.
    sent: bool,
    /// Nobody else is about to send it.
    due: bool,
    swept: bool,
}

struct Delegation {
    volume: String,
    session: u64,
    token: pb::Token,
    usable: bool,
    used: Instant,
    /// When the last file was made.
    latest: i64,
}

#[derive(Default)]
struct Numbers {
    session: u64,
    reservations: VecDeque<pb::Reservation>,
    asked: bool,
}

#[derive(Default)]
pub struct State {
    /// Those that are published are in the order of that.
    files: Vec<Pending>,
    delegations: HashMap<Ino, Delegation>,
    numbers: HashMap<String, Numbers>,
    /// Counts the delegations that were given up, as that can overtake the answer that grants one.
    epoch: u64,
    /// The names that changes on their way to the master are to take.
    taking: Vec<(Ino, String)>,
    /// Files that have become conflict copies, until their writers are told.
    displaced: VecDeque<Ino>,
}

impl State {
    pub(super) fn inherit(records: Vec<Record>) -> Self {
        let mut state = Self::default();
        for mut record in records {
            // No descriptor is left to give the token back.
            record.file.writing = record.file.writer.as_ref().is_some_and(|it| it.state() == WriteState::Open);
            state.put(record, 0, true).sent = true;
        }
        state
    }

    fn put(&mut self, record: Record, session: u64, due: bool) -> &mut Pending {
        let inode = Arc::new(record.file.inode.clone().unwrap_or_default());
        let old = self.files.iter().position(|it| it.inode.ino == inode.ino).map(|at| (at, self.files.remove(at)));
        let (due, swept) = old.as_ref().map_or((due, false), |(_, old)| (due || old.due, old.swept));
        let is_same_version =
            |old: &Pending| old.inode.content == inode.content && old.record.file.writer == record.file.writer;
        let at = old.filter(|(_, old)| is_same_version(old)).map_or(self.files.len(), |(at, _)| at);
        self.files.insert(at, Pending { record, inode, session, sent: false, due, swept });
        &mut self.files[at]
    }

    fn find(&self, is_it: impl Fn(&Inode) -> bool) -> Option<Unsent> {
        let found = self.files.iter().find(|it| is_it(&it.inode))?;
        Some(Unsent { inode: found.inode.clone(), session: found.session })
    }

    pub fn file(&self, ino: Ino) -> Option<Unsent> {
        self.find(|inode| inode.ino == ino)
    }

    pub fn named(&self, parent: Ino, name: &str) -> Option<Unsent> {
        self.find(|inode| inode.parent == parent && inode.name == name)
    }

    pub fn has_files_in(&self, directory: Ino) -> bool {
        self.files.iter().any(|it| it.inode.parent == directory)
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// The volume and the directory of each file.
    pub fn places(&self) -> impl Iterator<Item = (&str, Ino)> {
        self.files.iter().map(|it| (it.record.volume.as_str(), it.inode.parent))
    }

    /// A directory has the time of the last file that was made in it.
    pub fn with_times(&self, inode: Arc<Inode>) -> Arc<Inode> {
        match self.delegations.get(&inode.ino).map(|it| it.latest).filter(|latest| *latest > inode.ctime) {
            Some(latest) => Arc::new(Inode { mtime: latest, ctime: latest, ..(*inode).clone() }),
            None => inode,
        }
    }

    pub fn is_delegated(&self, directory: Ino, session: u64) -> bool {
        self.delegations.get(&directory).is_some_and(|it| it.usable && it.session == session)
    }

    /// Gives the file its number. The caller knows that the master has no such name.
    pub(super) fn make(&mut self, volume: &str, session: u64, mut file: pb::DeferredFile) -> Option<Record> {
        let inode = file.inode.as_mut()?;
        let is_taken = self.named(inode.parent, &inode.name).is_some()
            || self.taking.iter().any(|(parent, name)| *parent == inode.parent && *name == inode.name);
        if is_taken || self.files.len() >= MAX_FILES || !self.is_delegated(inode.parent, session) {
            return None;
        }
        let reservations = &mut self.numbers.get_mut(volume).filter(|it| it.session == session)?.reservations;
        let next = reservations.front_mut()?;
        (inode.ino, file.reservation) = (next.first, next.id);
        (next.first, next.count) = (next.first + 1, next.count - 1);
        reservations.retain(|reservation| reservation.count > 0);
        let delegation = self.delegations.get_mut(&inode.parent)?;
        (delegation.used, delegation.latest) = (Instant::now(), delegation.latest.max(file.made));
        Some(self.put(Record { volume: volume.into(), file }, session, false).record.clone())
    }

    /// None if it is too late for that, or `change` declines.
    pub(super) fn amend(
        &mut self,
        (ino, session): (Ino, u64),
        due: bool,
        change: impl FnOnce(&mut pb::DeferredFile) -> Option<()>,
    ) -> Option<Record> {
        let old = self.files.iter().find(|it| it.inode.ino == ino && it.session == session && !it.sent)?;
        let mut record = old.record.clone();
        change(&mut record.file)?;
        record.file.inode.as_mut()?.revision += 1;
        Some(self.put(record, session, due).record.clone())
    }

    pub fn has_due(&self, volume: &str) -> bool {
        self.files.iter().any(|it| it.due && it.record.volume == volume)
    }

    /// `name` is one that the change is to take. [`Self::end`] must follow.
    pub fn begin(
        &mut self,
        (volume, session): (&str, u64),
        carry: Carry,
        name: Option<(Ino, &str)>,
        defers: bool,
    ) -> Sending {
        let mut files = Vec::new();
        for pending in self.files.iter_mut().filter(|it| it.record.volume == volume) {
            if pending.due
                || matches!(carry, Carry::All)
                || matches!(carry, Carry::File(ino) if ino == pending.inode.ino)
            {
                pending.sent = true;
                files.push(pending.record.file.clone());
            }
        }
        self.taking.extend(name.map(|(parent, name)| (parent, name.to_owned())));
        let mut wants_reservation = false;
        if defers || !files.is_empty() {
            let numbers = self.numbers.entry(volume.into()).or_default();
            let left: u64 = numbers.reservations.iter().map(|reservation| reservation.count).sum();
            wants_reservation = (numbers.session != session || left < FEW_NUMBERS) && !numbers.asked;
            numbers.asked |= wants_reservation;
        }
        Sending { files, wants_reservation, epoch: self.epoch }
    }

    pub fn end(&mut self, volume: &str, sending: &Sending, name: Option<(Ino, &str)>) {
        if let Some(at) = self.taking.iter().position(|(parent, taken)| Some((*parent, &**taken)) == name) {
            self.taking.swap_remove(at);
        }
        if let Some(numbers) = self.numbers.get_mut(volume).filter(|_| sending.wants_reservation) {
            numbers.asked = false;
        }
    }

    /// Says whether any of the files was still here. If none was, another answer has told of them.
    pub fn answered(&mut self, (volume, session): (&str, u64), sending: &Sending, reply: &pb::MutateReply) -> bool {
        for token in reply.delegations.iter().filter(|_| sending.epoch == self.epoch) {
            let old = self.delegations.get(&token.ino).filter(|old| old.session == session);
            if old.is_none_or(|old| old.token.grant < token.grant) {
                let (volume, latest) = (volume.into(), old.map_or(0, |old| old.latest));
                let new = Delegation { volume, session, token: *token, usable: true, used: Instant::now(), latest };
                self.delegations.insert(token.ino, new);
            }
        }
        if let Some(reservation) = reply.reservation.filter(|it| it.count > 0) {
            let numbers = self.numbers.entry(volume.into()).or_default();
            if std::mem::replace(&mut numbers.session, session) != session {
                numbers.reservations.clear();
            }
            numbers.reservations.push_back(reservation);
        }
        self.displaced.extend(reply.displaced.iter().filter(|ino| self.files.iter().any(|it| it.inode.ino == **ino)));
        self.displaced.drain(..self.displaced.len().saturating_sub(MAX_FILES));
        let was_sent =
            |it: &mut Pending| sending.files.iter().flat_map(|it| &it.inode).any(|sent| sent.ino == it.inode.ino);
        let any = self.files.extract_if(.., was_sent).count() > 0;
        // The master's clock may be behind, and its change is the later one.
        for changed in &reply.inodes {
            if !self.has_files_in(changed.ino) {
                self.delegations.entry(changed.ino).and_modify(|delegation| delegation.latest = 0);
            }
        }
        any
    }

    pub fn take_displaced(&mut self, ino: Ino) -> bool {
        self.displaced.iter().position(|it| *it == ino).and_then(|at| self.displaced.remove(at)).is_some()
    }

    /// No more files are made in the directories that `pick` chooses by their volume and inode, until a new grant.
    pub fn stop(&mut self, pick: impl Fn(&str, Ino) -> bool) {
        self.epoch += 1;
        self.delegations.iter_mut().filter(|(ino, it)| pick(&it.volume, **ino)).for_each(|(_, it)| it.usable = false);
    }

    /// For a volume that is gone.
    pub fn forget(&mut self, volume: &str) {
        self.stop(|other, _| other == volume);
        self.files.retain(|it| it.record.volume != volume);
        self.numbers.remove(volume);
    }

    /// A file falls due at its second sweep. Returns the delegations to give back.
    pub fn sweep(&mut self, session: u64) -> Vec<pb::Released> {
        for pending in &mut self.files {
            pending.due |= std::mem::replace(&mut pending.swept, true);
        }
        let has_files = |directory: &Ino| self.files.iter().any(|it| it.inode.parent == *directory);
        let idle = Vec::from_iter(self.delegations.extract_if(|ino, it| it.used.elapsed() >= IDLE && !has_files(ino)));
        self.epoch += idle.len() as u64;
        let held = idle.into_iter().filter(|(_, it)| it.session == session);
        held.map(|(_, it)| pb::Released { token: Some(it.token), ..Default::default() }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIRECTORY: Ino = 10;
    const HERE: (&str, u64) = ("volume", 1);

    fn grant(state: &mut State, meanwhile: impl FnOnce(&mut State)) {
        let sending = state.begin(HERE, Carry::Due, None, true);
        meanwhile(state);
        let delegations = vec![pb::Token { ino: DIRECTORY, grant: state.epoch + 1, ..Default::default() }];
        let reservation = sending.wants_reservation.then_some(pb::Reservation { id: 7, first: 256, count: 256 });
        state.answered(HERE, &sending, &pb::MutateReply { delegations, reservation, ..Default::default() });
        state.end(HERE.0, &sending, None);
    }

    fn make(state: &mut State, session: u64, name: &str) -> Option<Record> {
        let inode = Some(Inode { parent: DIRECTORY, name: name.into(), ..Inode::default() });
        state.make(HERE.0, session, pb::DeferredFile { inode, ..Default::default() })
    }

    fn carried(state: &mut State, carry: Carry) -> Vec<String> {
        state.begin(HERE, carry, None, false).files.into_iter().map(|file| file.inode.unwrap().name).collect()
    }

    #[test]
    fn a_file_is_made_only_under_a_delegation_of_this_session_that_no_recall_has_overtaken() {
        let mut state = State::default();
        grant(&mut state, |state| state.stop(|_, ino| ino == DIRECTORY));
        assert!(make(&mut state, 1, "a").is_none());
        grant(&mut state, |_| ());
        assert!(make(&mut state, 2, "a").is_none());
        assert!(make(&mut state, 1, "a").is_some() && make(&mut state, 1, "a").is_none());
        state.begin(HERE, Carry::Due, Some((DIRECTORY, "b")), false);
        assert!(make(&mut state, 1, "b").is_none(), "a rename is about to take that name");
        state.stop(|_, ino| ino == DIRECTORY);
        assert!(make(&mut state, 1, "c").is_none());
    }

    #[test]
    fn files_go_in_the_order_of_their_publication_also_after_a_crash() {
        let mut state = State::default();
        grant(&mut state, |_| ());
        let mut records = Vec::from_iter(["marker", "data", "open"].map(|name| make(&mut state, 1, name).unwrap()));
        let publish = |file: &mut pb::DeferredFile| file.writer.replace(<_>::default()).is_none().then_some(());
        let chmod = |file: &mut pb::DeferredFile| file.inode.as_mut().map(|inode| inode.mode = 0o400);
        records.extend([257, 256].map(|ino| state.amend((ino, 1), true, publish).unwrap()));
        records.extend(state.amend((257, 1), false, chmod));
        assert_eq!(carried(&mut state, Carry::Due), ["data", "marker"]);
        assert!(state.amend((257, 1), false, chmod).is_none(), "the master would skip it");
        assert_eq!(carried(&mut State::inherit(records), Carry::Due), ["open", "data", "marker"]);
    }
}
