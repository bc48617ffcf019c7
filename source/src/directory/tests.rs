use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::{Result, pb::Target, policy::SourceSpec};

use crate::{Payload, Source, SourceError, Written, names};

fn open(path: &Path, ambient_credentials: bool) -> Source {
    let spec = SourceSpec { url: path.display().to_string(), ambient_credentials, ..Default::default() };
    Source::new(&spec, &Default::default()).unwrap()
}

async fn listed(source: &Source) -> Vec<String> {
    let page = source.list("").await.unwrap().next_page().await.unwrap().unwrap_or_default();
    let mut names: Vec<_> = page.into_iter().map(|(name, _)| name).collect();
    names.sort();
    names
}

async fn overwrite(source: &Source, key: &str, repeat: bool) -> Result<Written> {
    let target = Target { key: key.into(), expected: None, overwrite: true };
    let open = || stream::iter([Ok("new".into())]).boxed();
    source.put(&target, &Payload { size: 3, tag: "tag", open: &open }, repeat).await
}

#[tokio::test]
async fn only_local_mode_follows_links_out_of_the_root() {
    let home = tempfile::tempdir().unwrap();
    let [root, outside] = ["root", "outside"].map(|name| home.path().canonicalize().unwrap().join(name));
    for dir in [&root, &outside] {
        fs::create_dir(dir).unwrap();
        fs::write(dir.join("file"), "old").unwrap();
    }
    for (name, to) in [("inside", "file"), ("out", "../outside"), ("circle", "."), ("broken", "absent")] {
        symlink(to, root.join(name)).unwrap();
    }
    let (confined, free) = (open(&root, false), open(&root, true));
    assert_eq!(listed(&confined).await, ["file", "inside"]);
    assert_eq!(listed(&free).await, ["file", "inside", "out"]);

    let object = free.stat("out/file").await.unwrap().unwrap();
    assert_eq!(confined.find("out/file").await.unwrap(), None);
    assert_eq!(free.find("../outside/file").await.unwrap(), None);
    assert!(confined.read(&object, 0..3).await.is_err());
    assert!(overwrite(&confined, "out/file", false).await.is_err());
    confined.delete(&object).await.unwrap();
    assert_eq!(fs::read(outside.join("file")).unwrap(), b"old");
    assert!(open(&root.join("out"), false).check().await.unwrap_err().message.contains("symbolic link"));
}

#[tokio::test]
async fn a_missing_root_is_an_error_and_not_an_empty_directory() {
    let home = tempfile::tempdir().unwrap();
    let source = open(&home.path().join("absent"), true);
    assert_eq!(source.check().await.unwrap_err().errno, libc::ENOENT);
    assert_eq!(source.list("").await.err().unwrap().errno, libc::EIO);
    assert_eq!(overwrite(&source, "a", false).await.unwrap_err().errno, libc::EIO);
}

#[tokio::test]
async fn a_typed_source_names_its_causes_and_hands_back_the_payloads_error() {
    let root = tempfile::tempdir().unwrap();
    assert!(matches!(open(&root.path().join("absent"), true).typed().check().await, Err(SourceError::NotFound(_))));
    fs::write(root.path().join("a"), "old").unwrap();
    let source = open(root.path(), true);
    let object = source.stat("a").await.unwrap().unwrap();
    fs::remove_file(root.path().join("a")).unwrap();
    let target = Target { key: "b".into(), expected: None, overwrite: false };
    assert!(matches!(source.typed().read(&object, 0..3).await, Err(SourceError::Changed(_))));
    assert!(matches!(source.typed().copy(&object, &target, false).await, Err(SourceError::Changed(_))));

    let theirs = larder_protocol::Error::new(libc::EBADF, "theirs").temporary();
    let payload = Payload { size: 3, tag: "tag", open: &|| stream::iter([Err(theirs.clone())]).boxed() };
    assert!(matches!(source.typed().put(&target, &payload, false).await, Err(SourceError::Payload(_))));
    assert_eq!(source.put(&target, &payload, false).await, Err(theirs));
}

#[tokio::test]
async fn what_a_crash_left_is_hidden_and_then_cleared() {
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join(names::temporary("a")), "half").unwrap();
    let source = open(root.path(), true);
    assert!(listed(&source).await.is_empty());
    overwrite(&source, "a", true).await.unwrap();
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
}

#[tokio::test]
async fn a_replaced_file_keeps_its_mode() {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("private");
    fs::write(&path, "old").unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    overwrite(&open(root.path(), true), "private", false).await.unwrap();
    assert_eq!(
        (fs::read(&path).unwrap(), path.metadata().unwrap().permissions().mode() & 0o777),
        (b"new".into(), 0o600)
    );
}

#[tokio::test]
async fn a_file_that_changes_during_a_read_is_stale() {
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join("a"), vec![1; 3 << 20]).unwrap();
    let source = open(root.path(), true);
    let object = source.stat("a").await.unwrap().unwrap();
    let mut chunks = source.read(&object, 0..object.size).await.unwrap();
    chunks.try_next().await.unwrap();
    fs::write(root.path().join("a"), vec![2; 4 << 20]).unwrap();
    assert_eq!(chunks.try_next().await.unwrap_err().errno, libc::ESTALE);
}
