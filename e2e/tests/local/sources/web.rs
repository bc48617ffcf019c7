//! HTTP and WebDAV sources, served by nginx and rclone.

use std::{
    fs,
    net::TcpStream,
    path::Path,
    process::{Child, Command, Stdio},
};

use larder_e2e::{MIB, assert_same, pattern, wait_until};
use larder_source::Found;

use super::*;

struct Server(Child);

impl Server {
    fn start(command: &mut Command, port: u16) -> Self {
        let server = Self(command.stderr(Stdio::null()).spawn().unwrap());
        wait_until("the web server", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        server
    }

    /// Serves `home`/files.
    fn nginx(home: &Path, port: u16, settings: &str) -> Self {
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
             http {{ access_log off; server {{ listen 127.0.0.1:{port}; root files; {settings} }} }}"
        );
        fs::write(home.join("nginx.conf"), config).unwrap();
        Self::start(Command::new("nginx").args(["-e", "log", "-c", "nginx.conf", "-p"]).arg(home), port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::test]
async fn webdav_keeps_the_contract() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("sub dir")).unwrap();
    let mut rclone = Command::new("rclone");
    rclone.args([
        "serve",
        "webdav",
        "--config",
        "/dev/null",
        "--addr",
        "127.0.0.1:8101",
        "--user",
        "me",
        "--pass",
        "hunter2",
    ]);
    let _server = Server::start(rclone.arg(dir.path()), 8101);

    let url = "webdav://127.0.0.1:8101/sub%20dir";
    contract::holds(&open(url, &[("username", "me"), ("password", "hunter2")])).await;
    let refused = open(url, &[("username", "me"), ("password", "hunter3")]).check().await.unwrap_err();
    assert!(refused.errno == libc::EACCES && !refused.message.contains("hunter"), "{refused}");
}

#[tokio::test]
async fn http_serves_files_by_name_with_or_without_ranges() {
    let (home, bytes) = (tempfile::tempdir().unwrap(), pattern(1, 2 * MIB));
    fs::create_dir_all(home.path().join("files/data/v1.0")).unwrap();
    fs::write(home.path().join("files/data/v1.0/a b.bin"), &bytes).unwrap();
    for (port, settings) in [(8102, ""), (8103, "max_ranges 0; autoindex on; etag off;")] {
        let _server = Server::nginx(home.path(), port, settings);
        let source = open(&format!("http://127.0.0.1:{port}"), &[]);
        source.check().await.unwrap();
        assert!(!source.can_list() && !source.can_write());
        for dir in ["data", "data/v1.0"] {
            assert!(matches!(source.find(dir).await.unwrap(), Some(Found::Directory { .. })), "{dir}");
        }
        assert_eq!(source.find("data/absent.bin").await.unwrap(), None);
        let object = source.stat("data/v1.0/a b.bin").await.unwrap().unwrap();
        assert_same(
            &read(&source, &object, 1_000_000..1_500_000).await.unwrap(),
            &bytes[1_000_000..1_500_000],
            settings,
        );
    }
}

#[tokio::test]
async fn a_broken_download_resumes_unless_the_object_changed() {
    let (home, bytes) = (tempfile::tempdir().unwrap(), pattern(1, 4 * MIB));
    let file = home.path().join("files/a.bin");
    fs::create_dir(home.path().join("files")).unwrap();
    for changes in [false, true] {
        fs::write(&file, &bytes).unwrap();
        let slow = Server::nginx(home.path(), 8104, "limit_rate 8k;");
        let source = open("http://127.0.0.1:8104", &[]);
        let object = source.stat("a.bin").await.unwrap().unwrap();
        let mut chunks = source.read(&object, 0..object.size).await.unwrap();
        let first = chunks.try_next().await.unwrap().unwrap();
        drop(slow);
        if changes {
            fs::write(&file, pattern(2, 5 * MIB)).unwrap();
        }
        let _fast = Server::nginx(home.path(), 8104, "");
        match chunks.try_collect::<Vec<_>>().await {
            Ok(rest) if !changes => assert_same(&[first.to_vec(), rest.concat()].concat(), &bytes, "resumed"),
            result => assert_eq!((changes, result.err().map(|error| error.errno)), (true, Some(libc::ESTALE))),
        }
    }
}
