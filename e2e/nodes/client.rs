//! System calls by path, made as the kernel would make them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use larder_e2e::DEADLINE;
use larder_fuse::{
    handles::Io,
    kernel::{Caller, Kernel, NodeId, ROOT},
    mount::{Attributes, Change, Listed, Mount, Opened},
};
use larder_protocol::{
    Error, Result,
    control::{self, Progress, Reply, Request},
    pb::Lock,
};
use larder_vfs::volume::NewFile;
use tokio::time::{sleep, timeout};

use crate::{kernel::TestKernel, rig::eventually};

#[derive(Clone)]
pub struct Client {
    pub mount: Arc<Mount>,
    pub kernel: Arc<TestKernel>,
    pub requests: Arc<AtomicU64>,
    /// The node's. What a call starts there ends when the node is killed.
    pub runtime: tokio::runtime::Handle,
}

impl Client {
    pub fn caller(&self) -> Caller {
        Caller { request: self.requests.fetch_add(2, Relaxed) + 2, pid: 1, ..Caller::default() }
    }

    pub async fn stat(&self, path: &str) -> Result<Attributes> {
        match self.walk(path).await {
            Err(error) if error.errno == libc::ESTALE && self.kernel.caches => {
                self.kernel.cache().drop_names();
                self.walk(path).await
            }
            found => found,
        }
    }

    async fn walk(&self, path: &str) -> Result<Attributes> {
        let mut node = ROOT;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let (cached, version) = Some(self.kernel.cache()).map(|it| (it.name(node, name), it.version)).unwrap();
            if let Some(cached) = cached {
                node = cached;
                continue;
            }
            let found = self.mount.lookup(self.caller(), node, name).await?;
            self.kernel.keep(version, Some((node, name)), &found);
            node = found.node;
        }
        let (cached, version) = Some(self.kernel.cache()).map(|it| (it.attributes(node), it.version)).unwrap();
        if let Some(cached) = cached {
            return Ok(cached);
        }
        let found = self.mount.attributes(self.caller(), node).await?;
        self.kernel.keep(version, None, &found);
        Ok(found)
    }

    async fn parent<'a>(&self, path: &'a str) -> Result<(NodeId, &'a str)> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        Ok((self.stat(parent).await?.node, name))
    }

    pub async fn open(&self, path: &str, flags: i32) -> Result<u64> {
        Ok(self.open_node(path, flags).await?.1.handle)
    }

    async fn open_node(&self, path: &str, flags: i32) -> Result<(NodeId, Opened)> {
        let attempt = || async {
            match self.stat(path).await {
                Ok(found) => Ok((found.node, self.mount.open(self.caller(), found.node, flags, false).await?)),
                Err(error) if error.errno == libc::ENOENT && flags & libc::O_CREAT != 0 => {
                    let (new, opened) =
                        self.mount.create(self.caller(), self.parent(path).await?, 0o644, flags).await?;
                    Ok((new.node, opened))
                }
                Err(error) => Err(error),
            }
        };
        let (node, opened) = match attempt().await {
            Err(error) if error.errno == libc::ESTALE => {
                self.kernel.cache().drop_names();
                attempt().await
            }
            opened => opened,
        }?;
        if opened.io != (Io::Cached { keep: true }) {
            self.kernel.drop_pages(node, 0..0);
        }
        // A kernel follows the size through its own writes.
        if opened.writable {
            self.kernel.expire_attributes(node);
        }
        Ok((node, opened))
    }

    pub async fn close(&self, handle: u64) -> Result<()> {
        let result = self.mount.flush(handle, handle).await;
        self.mount.release(handle).await;
        Ok(result?)
    }

    /// Appends if there is no offset.
    pub async fn write_at(&self, handle: u64, offset: Option<u64>, data: &[u8]) -> Result<()> {
        Ok(self.mount.write(self.caller(), handle, offset, Bytes::copy_from_slice(data), false).await?)
    }

    pub async fn read_all(&self, handle: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let piece = self.mount.read(handle, bytes.len() as u64, 1 << 20).await?.concat();
            bytes.extend_from_slice(&piece);
            if piece.len() < 1 << 20 {
                return Ok(bytes);
            }
        }
    }

    pub async fn read(&self, path: &str) -> Result<Vec<u8>> {
        let (node, Opened { handle, io, .. }) = self.open_node(path, libc::O_RDONLY).await?;
        let kept = self.kernel.cache().pages.get(&node).cloned();
        let bytes = if let Some(kept) = kept { Ok(kept) } else { self.read_all(handle).await };
        if let (Ok(bytes), Io::Cached { .. }, true) = (&bytes, io, self.kernel.caches) {
            self.kernel.cache().pages.insert(node, bytes.clone());
        }
        self.mount.release(handle).await;
        bytes
    }

    pub async fn truncate(&self, path: &str, size: u64) -> Result<()> {
        let node = self.stat(path).await?.node;
        let changed = self.mount.change(self.caller(), node, Change { size: Some(size), ..Change::default() }).await;
        self.kernel.expire_attributes(node);
        self.kernel.drop_pages(node, 0..0);
        Ok(changed.map(drop)?)
    }

    pub async fn change(&self, path: &str, flags: i32, offset: Option<u64>, data: &[u8]) -> Result<()> {
        let handle = self.open(path, libc::O_WRONLY | libc::O_CREAT | flags).await?;
        let written = self.write_at(handle, offset, data).await;
        written.and(self.close(handle).await)
    }

    pub async fn write(&self, path: &str, data: &[u8]) -> Result<()> {
        self.change(path, libc::O_TRUNC, Some(0), data).await
    }

    pub async fn mkdir(&self, path: &str) -> Result<()> {
        let (parent, name) = self.parent(path).await?;
        let new = NewFile { mode: libc::S_IFDIR | 0o755, ..NewFile::default() };
        Ok(self.mount.make(self.caller(), parent, name, new).await.map(drop)?)
    }

    pub async fn remove(&self, path: &str, directory: bool) -> Result<()> {
        let (parent, name) = self.parent(path).await?;
        self.mount.remove(self.caller(), parent, name, directory).await?;
        self.kernel.drop_name(parent, name);
        Ok(())
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.parent(from).await?, self.parent(to).await?);
        self.mount.rename(self.caller(), from, to, false).await?;
        [from, to].into_iter().for_each(|(parent, name)| self.kernel.drop_name(parent, name));
        Ok(())
    }

    pub async fn list(&self, path: &str) -> Result<Vec<String>> {
        let (node, mut after, mut names) = (self.stat(path).await?.node, 2, Vec::new());
        loop {
            let before = after;
            let take = |listed: Listed| {
                after = listed.cookie;
                names.push(listed.name.to_string());
                true
            };
            self.mount.list(node, before, take).await?;
            if after == before {
                names.sort();
                return Ok(names);
            }
        }
    }

    /// An exclusive lock on the whole file, owned by the descriptor.
    pub async fn lock(&self, handle: u64, wait: bool) -> Result<()> {
        self.lock_as(handle, handle, wait).await
    }

    pub async fn lock_as(&self, owner: u64, handle: u64, wait: bool) -> Result<()> {
        let lock = Lock { owner, end: i64::MAX as u64, exclusive: true, ..Lock::default() };
        Ok(self.mount.lock(Caller { pid: 0, ..self.caller() }, handle, lock, wait).await?)
    }

    pub async fn unlock(&self, handle: u64) -> Result<()> {
        Ok(self.mount.unlock(handle, Lock { owner: handle, end: i64::MAX as u64, ..Lock::default() }).await?)
    }

    pub async fn ask<T: serde::de::DeserializeOwned>(&self, path: &str, request: &Request) -> Result<T> {
        let name = format!("{}{}", control::PREFIX, serde_json::to_string(request).unwrap());
        let value = self.mount.get_xattr(self.caller(), self.stat(path).await?.node, &name).await?;
        match serde_json::from_slice(&value).unwrap() {
            Reply::Ok(answer) => Ok(answer),
            Reply::Error { errno, message } => Err(Error::new(errno, message)),
        }
    }

    pub async fn flush_through_failures(&self) {
        let flush = || self.ask::<Progress>("", &Request::Flush { mark: 0 });
        eventually("the uploads end", async || flush().await.is_ok_and(|progress| progress.pending_changes == 0)).await;
    }

    pub async fn flush(&self) {
        let poll = async {
            while self.ask::<Progress>("", &Request::Flush { mark: 0 }).await.unwrap().pending_changes > 0 {
                sleep(Duration::from_millis(5)).await;
            }
        };
        timeout(DEADLINE, poll).await.expect("gave up waiting for the uploads");
    }
}
