//! One face for every kind of source.

use std::{marker::PhantomData, ops::Range, path::Path, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::{
    pb::{Credentials, Object},
    policy::SourceSpec,
};

use crate::{
    ByteStream, Concurrency, Error, Found, Listing, Result, TreeListing,
    address::{Address, Scheme, local_path},
    directory::Directory,
    names,
    options::Options,
    remote::{FIRST_DOWNLOADS, Remote},
};

const CHECK_TIME: Duration = Duration::from_secs(10);

/// Keys are relative to the root, with no leading slash. Clones share connections. Its calls fail with an `E`.
#[derive(Clone)]
pub struct Source<E = larder_protocol::Error> {
    pub(crate) scheme: Scheme,
    pub(crate) backend: Backend,
    downloads: Arc<Concurrency>,
    error: PhantomData<fn() -> E>,
}

#[derive(Clone)]
pub(crate) enum Backend {
    Remote(Arc<Remote>),
    Directory(Arc<Directory>),
}

impl Source {
    /// Checks the settings. It sends nothing, and reads no file but the user's AWS profile.
    pub fn new(spec: &SourceSpec, credentials: &Credentials) -> larder_protocol::Result<Self> {
        let (scheme, backend) = if let Some(path) = local_path(&spec.url) {
            Options::new(Scheme::File, spec, credentials)?;
            (Scheme::File, Backend::Directory(Directory::new(&path, !spec.ambient_credentials)?.into()))
        } else {
            let address = Address::parse(&spec.url)?;
            let options = Options::new(address.scheme, spec, credentials)?;
            (address.scheme, Backend::Remote(Remote::new(spec, address, options, |client| client)?.into()))
        };
        let downloads = match &backend {
            Backend::Remote(remote) => remote.downloads(),
            Backend::Directory(_) => Concurrency::new(FIRST_DOWNLOADS),
        };
        Ok(Self { scheme, backend, downloads, error: PhantomData })
    }

    /// The server that `spec` leads to just now, by its options, the environment or a profile. None for a directory
    /// or a cloud's own service.
    pub fn endpoint(spec: &SourceSpec, credentials: &Credentials) -> larder_protocol::Result<Option<String>> {
        if local_path(&spec.url).is_some() {
            return Ok(None);
        }
        let address = Address::parse(&spec.url)?;
        let mut options = Options::new(address.scheme, spec, credentials)?;
        let endpoint = crate::remote::complete(&address, &mut options, spec.ambient_credentials)?;
        Ok(endpoint.map(|url| url.as_str().trim_end_matches('/').into()))
    }
}

impl<E: From<Error> + Send + 'static> Source<E> {
    /// The same source, with errors that tell their causes apart by variant.
    pub fn typed(&self) -> Source<Error> {
        Source {
            scheme: self.scheme,
            backend: self.backend.clone(),
            downloads: self.downloads.clone(),
            error: PhantomData,
        }
    }

    /// For reads that nobody waits for yet. The others go at once.
    pub fn downloads(&self) -> &Arc<Concurrency> {
        &self.downloads
    }

    /// Whether the source can be read just now. The error says what to mend.
    pub async fn check(&self) -> Result<(), E> {
        self.is_unused_prefix().await.map(drop)
    }

    /// As `check`. True for a prefix in a bucket that has nothing under it, which is how a misspelt one shows.
    pub async fn is_unused_prefix(&self) -> Result<bool, E> {
        let check = async {
            match &self.backend {
                Backend::Remote(remote) => remote.check().await,
                Backend::Directory(directory) => directory.run(Directory::check).await.map(|()| false),
            }
        };
        let silent = || Error::Failed("the source does not answer; check its endpoint and the network".into());
        Ok(tokio::time::timeout(CHECK_TIME, check).await.map_err(|_| silent())??)
    }

    /// Keeps a record of each multipart upload in `dir`, and from now on clears from the source what the records there
    /// say was abandoned. It needs a runtime.
    pub fn record_uploads_in(&self, dir: &Path) {
        if let Backend::Remote(remote) = &self.backend {
            remote.record_uploads_in(dir.into());
        }
    }

    /// Whether anything seen so far suggests that the source has archived objects.
    pub fn has_archives(&self) -> bool {
        matches!(&self.backend, Backend::Remote(remote) if remote.has_archives())
    }

    /// If `object` is archived, so that it can't be copied until someone restores it: the error for a rename of it.
    pub async fn archived(&self, object: &Object) -> Result<Option<E>, E> {
        match &self.backend {
            Backend::Remote(remote) if self.is_file_key(&object.key) => Ok(remote.archived(object).await?.map(E::from)),
            _ => Ok(None),
        }
    }

    pub fn can_list(&self) -> bool {
        self.scheme != Scheme::Http
    }

    pub fn can_write(&self) -> bool {
        self.scheme != Scheme::Http
    }

    /// `Invalid` or `NameTooLong` if the source would refuse or alter a new entry `name` in the directory `parent_key`.
    pub fn check_name(&self, parent_key: &str, name: &str) -> Result<(), E> {
        let root = match &self.backend {
            Backend::Remote(remote) => &*remote.root,
            Backend::Directory(_) => "",
        };
        Ok(names::check(self.scheme, root, parent_key, name)?)
    }

    /// `dir` is empty or ends in a slash. A directory that does not exist, or can't be listed, has no entries.
    pub async fn list(&self, dir: &str) -> Result<Listing<E>, E> {
        if !self.can_list() || !(dir.is_empty() || names::is_reachable(self.scheme, dir)) {
            return Ok(Listing(stream::empty().boxed()));
        }
        let dir = if dir.is_empty() || dir.ends_with('/') { dir.to_owned() } else { format!("{dir}/") };
        let pages = match &self.backend {
            Backend::Remote(remote) => remote.list(dir)?,
            Backend::Directory(directory) => directory.list(dir).await?,
        };
        Ok(Listing(pages.map_err(E::from).fuse().boxed()))
    }

    pub fn can_list_trees(&self) -> bool {
        matches!(&self.backend, Backend::Remote(remote) if remote.can_list_trees())
    }

    /// `dir` is empty or ends in a slash. None if it can only be listed one directory at a time.
    pub fn list_tree(&self, dir: &str) -> Option<TreeListing<E>> {
        let Backend::Remote(remote) = &self.backend else { return None };
        let is_directory = dir.is_empty() || dir.ends_with('/') && names::is_reachable(self.scheme, dir);
        let pages = is_directory.then(|| remote.list_tree(dir))??;
        Some(TreeListing(pages.map_err(E::from).fuse().boxed()))
    }

    /// The file at `key`.
    pub async fn stat(&self, key: &str) -> Result<Option<Object>, E> {
        match &self.backend {
            Backend::Remote(remote) if self.is_file_key(key) => Ok(remote.stat(key).await?),
            Backend::Remote(_) => Ok(None),
            Backend::Directory(_) => Ok(match self.find(key).await? {
                Some(Found::File(object)) => Some(object),
                _ => None,
            }),
        }
    }

    /// The file or directory at `key`. Where there are both, the directory wins.
    pub async fn find(&self, key: &str) -> Result<Option<Found>, E> {
        if !self.is_file_key(key) {
            return Ok(None);
        }
        match &self.backend {
            Backend::Remote(remote) => Ok(remote.find(key).await?),
            Backend::Directory(directory) => Ok(directory.at(key, Directory::find).await?),
        }
    }

    /// Exactly these bytes of exactly this version, in one request unless it breaks. `Changed` if it is gone.
    pub async fn read(&self, object: &Object, range: Range<u64>) -> Result<ByteStream<E>, E> {
        if !self.is_file_key(&object.key) || range.end > object.size {
            return Err(Error::Invalid(format!("the source has no bytes {range:?} of {:?}", object.key)).into());
        }
        let chunks = match &self.backend {
            _ if range.is_empty() => stream::empty().boxed(),
            Backend::Remote(remote) => remote.read(object.clone(), range).await?,
            Backend::Directory(directory) => directory.read(object.clone(), range).await?,
        };
        Ok(chunks.map_err(E::from).boxed())
    }

    fn is_file_key(&self, key: &str) -> bool {
        !key.ends_with('/') && names::is_reachable(self.scheme, key)
    }
}
