//! The commands that show what waits for the source, and take it back.

use std::collections::VecDeque;

use larder_protocol::{
    Ino,
    control::{Discarded, Queue, Waiting},
    pb::{self, Inode},
};
use parking_lot::Mutex;

use super::{ANSWER_BYTES, Commands, User};
use crate::{Error, Result, rpc};

/// Slices that one command asks the master for.
const SLICES: usize = 32;
const MAX_COMMANDS: usize = 64;

#[derive(Clone)]
enum Command {
    Listing {
        request: Option<pb::ListQueueRequest>,
        unsent: VecDeque<Waiting>,
    },
    /// It may be confirmed at the inode that it was sent to, or at the directory of that.
    Discard {
        request: pb::DiscardRequest,
        at: [Ino; 2],
        confirmed: bool,
    },
}

/// The latest commands that take several calls, by a random id and their user. A call has no room for their state.
#[derive(Default)]
pub struct Unfinished(Mutex<VecDeque<((u64, u32), Command)>>);

impl Unfinished {
    fn put(&self, id: u64, uid: u32, command: Command) -> u64 {
        let mut commands = self.0.lock();
        commands.truncate(MAX_COMMANDS);
        commands.push_front(((id, uid), command));
        id
    }

    fn take(&self, id: u64, uid: u32) -> Option<Command> {
        let mut commands = self.0.lock();
        let at = commands.iter().position(|(key, _)| *key == (id, uid))?;
        commands.remove(at).map(|(_, command)| command)
    }
}

fn on_old_master(error: Error) -> Error {
    if let Error::Unsupported(_) = error { Error::TooOld("the masters are") } else { error }
}

impl Commands {
    pub(super) async fn user_at(&self, user: &User, reached: &Inode) -> Result<pb::User> {
        Ok(pb::User { uid: user.uid, groups: user.groups.clone(), reached: self.volume.names.path(reached).await? })
    }

    async fn target(&self, user: &User, reached: &Inode, rest: &str) -> Result<(pb::User, String)> {
        let user = self.user_at(user, reached).await?;
        let path = format!("{}/{rest}", user.reached).trim_matches('/').to_owned();
        Ok((user, path))
    }

    pub(super) async fn queue(&self, caller: &User, at: &Inode, rest: &str, only_conflicts: bool) -> Result<Queue> {
        let (user, path) = self.target(caller, at, rest).await?;
        let volume = self.volume.id.clone();
        let request = pb::ListQueueRequest { volume, path, user: Some(user), only_conflicts, ..Default::default() };
        self.list_queue(caller.uid, Some(request), VecDeque::new()).await
    }

    pub(super) async fn more_queue(&self, uid: u32, id: u64) -> Result<Queue> {
        let Some(Command::Listing { request, unsent }) = self.unfinished.take(id, uid) else {
            return Err(Error::CommandForgotten);
        };
        self.list_queue(uid, request, unsent).await
    }

    async fn list_queue(
        &self,
        uid: u32,
        mut request: Option<pb::ListQueueRequest>,
        mut unsent: VecDeque<Waiting>,
    ) -> Result<Queue> {
        let mut queue = Queue::default();
        for _ in 0..SLICES {
            let Some(asked) = &request.take_if(|_| unsent.is_empty()) else { break };
            let list = self.volume.session.lifecycle(rpc!(list_queue, asked.clone()));
            let pb::ListQueueReply { entries, next, mark } = list.await.map_err(on_old_master)?;
            queue.mark = if queue.mark == 0 { mark } else { queue.mark };
            unsent.extend(entries.into_iter().map(Waiting::from));
            request = (!next.is_empty()).then(|| pb::ListQueueRequest { from: next, ..asked.clone() });
        }
        let mut bytes = 0;
        while let Some(entry) = unsent.pop_front_if(|_| bytes < ANSWER_BYTES / 2) {
            bytes += serde_json::to_vec(&entry).map_or(0, |json| json.len());
            queue.entries.push(entry);
        }
        if request.is_some() || !unsent.is_empty() {
            queue.more = Some(self.unfinished.put(rand::random(), uid, Command::Listing { request, unsent }));
        }
        Ok(queue)
    }

    /// The master checks the user's permission for each change.
    pub(super) async fn prepare_discard(&self, caller: &User, at: &Inode, rest: &str, mark: u64) -> Result<u64> {
        let (user, path) = self.target(caller, at, rest).await?;
        let request = pb::DiscardRequest { user: Some(user), mark, ..self.volume.discard_request(vec![path]) };
        // Nothing can be set on the mount of a read-only volume, and a discard never changes the source.
        let (id, confirmed) = (request.id, self.volume.spec().read_only);
        Ok(self.unfinished.put(id, caller.uid, Command::Discard { request, at: [at.ino, at.parent], confirmed }))
    }

    /// A pod may have a read-only view of a volume that others write. Only the frontend knows, and refuses this call.
    pub fn confirm_discard(&self, uid: u32, ino: Ino, id: &[u8]) -> Result<()> {
        let id = u64::from_be_bytes(id.try_into().map_err(|_| Error::BadCommandId)?);
        let Some(Command::Discard { request, at, .. }) = self.unfinished.take(id, uid) else {
            return Err(Error::CommandForgotten);
        };
        self.unfinished.put(id, uid, Command::Discard { request, at, confirmed: at.contains(&ino) });
        Ok(())
    }

    pub(super) async fn discard(&self, uid: u32, id: u64) -> Result<Discarded> {
        let Some(Command::Discard { request, at, confirmed }) = self.unfinished.take(id, uid) else {
            return Err(Error::CommandForgotten);
        };
        if !confirmed {
            return Err(Error::NotPermitted("write permission, in a mount that is not read-only"));
        }
        self.unfinished.put(id, uid, Command::Discard { request: request.clone(), at, confirmed });
        self.volume.session.lifecycle(rpc!(discard, request.clone())).await.map(Discarded::from).map_err(on_old_master)
    }
}
