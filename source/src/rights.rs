//! Asks a source whether it would take a change, without making one.

use futures::{StreamExt, stream};
use larder_protocol::pb::{ContentId, Object};

use crate::{
    Error, Source,
    attempt::{Attempt, Body, Condition},
    directory::Directory,
    remote::Remote,
    source::Backend,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Right {
    Write,
    Delete,
}

/// Whether the source has refused a change for want of a right.
pub fn is_denial(error: &larder_protocol::Error) -> bool {
    matches!(error.errno, libc::EACCES | libc::EPERM | libc::EROFS)
}

impl<E: From<Error>> Source<E> {
    /// Whether the credentials have `right` in `dir`, which is empty or ends in a slash. None if there is no telling.
    pub async fn has_right(&self, right: Right, dir: &str) -> Option<Result<(), E>> {
        let answer = match &self.backend {
            Backend::Directory(directory) => directory.at(dir, Directory::check_access).await,
            Backend::Remote(remote) if remote.has_conditions() => probe(remote, right, dir).await,
            Backend::Remote(_) => return None,
        };
        match answer {
            Err(Error::Temporary(_)) => None,
            Err(error) if is_denial(&error.clone().into()) => Some(Err(error.into())),
            // A server checks the right first, and then finds that the condition does not hold.
            _ => Some(Ok(())),
        }
    }
}

/// Changes a version that does not exist, of a key that does not exist.
async fn probe(remote: &Remote, right: Right, dir: &str) -> Result<(), Error> {
    let name = format!(".larder-probe-{:016x}", ContentId::random().low);
    let absent = Object { key: format!("{dir}{name}"), etag: "1".into(), ..Object::default() };
    let in_dir = |error: Error| error.reworded(|message| message.replace(&name, ""));
    if right == Right::Delete {
        return remote.delete_absent(&absent).await.map_err(in_dir);
    }
    let nothing = Body { size: 0, tag: "", open: &|| stream::empty().boxed(), ranges: None };
    let attempt = remote.put(&absent.key, &Condition::Version(absent.clone()), true, &nothing).await.map_err(in_dir)?;
    if let Attempt::Stored(object) = attempt
        && let Err(error) = remote.delete(&object).await
    {
        tracing::warn!(%error, "the server ignores conditions, and keeps an empty object");
    }
    Ok(())
}
