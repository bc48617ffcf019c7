//! A test's own prefix in the S3 server that `scripts/s3` runs, seen without Larder.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::{Outcome, run, wait_until};

/// The helpers use the direct port, so they are not logged and see no outage.
pub struct Bucket {
    server_dir: PathBuf,
    address: String,
    prefix: String,
}

/// A line of the server's log.
#[derive(Debug)]
pub struct Request {
    pub method: String,
    pub uri: String,
    pub status: u16,
    /// In the answer's body.
    pub bytes: u64,
}

impl Bucket {
    /// In the server that `scripts/local` runs. `prefix` is of letters, digits and dashes, and no other test's.
    pub fn new(prefix: &str) -> Self {
        let dir = std::env::var_os("LARDER_S3_DIR").expect("no S3 server; run these tests through `make test`");
        Self::at(Path::new(&dir), "127.0.0.1", prefix)
    }

    pub fn at(server_dir: &Path, address: &str, prefix: &str) -> Self {
        Self { server_dir: server_dir.into(), address: address.into(), prefix: prefix.into() }
    }

    /// One folder of it.
    pub fn under(&self, folder: &str) -> Self {
        Self::at(&self.server_dir, &self.address, &format!("{}/{folder}", self.prefix))
    }

    pub fn url(&self) -> String {
        format!("s3://data/{}", self.prefix)
    }

    /// The port with latency, a log and outages.
    pub fn endpoint(&self) -> String {
        format!("http://{}:9001", self.address)
    }

    pub fn direct_endpoint(&self) -> String {
        format!("http://{}:9000", self.address)
    }

    fn curl(&self, arguments: &[&str], path: &str) -> Outcome {
        let signing = ["--aws-sigv4", "aws:amz:us-east-1:s3", "-u", "test:testsecret"];
        let mut curl = Command::new("curl");
        curl.args(["-fsS", "--noproxy", "*", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]).args(signing);
        run(curl.args(arguments).arg(format!("{}/data{path}", self.direct_endpoint())))
    }

    fn path(&self, key: &str) -> String {
        let escape = |byte: u8| match byte {
            b'/' | b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).into(),
            _ => format!("%{byte:02X}"),
        };
        format!("/{}/{}", self.prefix, key.bytes().map(escape).collect::<String>())
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        let body = format!("@{}", file.path().display());
        self.curl(&["-XPUT", "-H", "content-type: application/octet-stream", "--data-binary", &body], &self.path(key))
            .text();
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        let outcome = self.curl(&[], &self.path(key));
        assert!(outcome.success || outcome.stderr.contains("404"), "{}", outcome.stderr);
        outcome.success.then_some(outcome.stdout)
    }

    pub fn delete(&self, key: &str) {
        self.curl(&["-XDELETE"], &self.path(key)).text();
    }

    fn listed(&self, query: &str) -> Vec<String> {
        let xml = self.curl(&[], query).text();
        assert!(!xml.contains("<IsTruncated>true"), "too many keys for one page");
        let start = format!("<Key>{}/", self.prefix);
        let mut keys: Vec<String> =
            xml.split(&start).skip(1).map(|rest| rest.split('<').next().unwrap().into()).collect();
        keys.retain(|key| !key.is_empty());
        keys.sort();
        keys
    }

    /// Of files, without directory markers.
    pub fn keys(&self) -> Vec<String> {
        let mut keys = self.listed(&format!("?list-type=2&prefix={}%2F", self.prefix));
        keys.retain(|key| !key.ends_with('/'));
        keys
    }

    /// The keys of multipart uploads that were neither completed nor aborted.
    pub fn open_uploads(&self) -> Vec<String> {
        self.listed(&format!("?prefix={}%2F&uploads=", self.prefix))
    }

    /// Copies a tree in, without its symbolic links.
    pub fn upload(&self, from: &Path) {
        self.rclone(&from.to_string_lossy(), &format!(":s3:data/{}", self.prefix));
    }

    pub fn download(&self, to: &Path) {
        self.rclone(&format!(":s3:data/{}", self.prefix), &to.to_string_lossy());
    }

    fn rclone(&self, from: &str, to: &str) {
        let keys = ["--s3-access-key-id", "test", "--s3-secret-access-key", "testsecret", "--s3-provider", "Other"];
        let mut rclone = Command::new("rclone");
        rclone.args(["copy", "--config", "/dev/null", "--skip-links", "--transfers", "8", "--s3-no-check-bucket"]);
        run(rclone.args(keys).args(["--s3-endpoint", &self.direct_endpoint(), from, to])).text();
    }

    /// While it is on, the endpoint answers 503 for this prefix.
    pub fn outage(&self, on: bool) {
        let flag = self.server_dir.join(format!("outage.{}", self.prefix));
        if on { fs::write(flag, "") } else { fs::remove_file(flag) }.unwrap();
    }

    /// Every request for this prefix that the endpoint has answered.
    pub fn requests(&self) -> Vec<Request> {
        // The log is written after the answer is sent. Once a later request shows, the earlier ones do.
        static MARKS: AtomicU64 = AtomicU64::new(0);
        let mark = format!("/mark-{}-{}/", std::process::id(), MARKS.fetch_add(1, Relaxed));
        run(Command::new("curl").args(["-s", "--noproxy", "*"]).arg(self.endpoint() + &mark)).text();
        let log = || fs::read_to_string(self.server_dir.join("access.log")).unwrap();
        wait_until("the S3 server's log", || log().contains(&mark));

        let ours = [format!("/data/{}/", self.prefix), format!("prefix={}/", self.prefix)];
        let parse = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            [method, uri, _range, status, bytes] if ours.iter().any(|ours| uri.contains(ours)) => Some(Request {
                method: method.into(),
                uri: uri.into(),
                status: status.parse().ok()?,
                bytes: bytes.parse().ok()?,
            }),
            _ => None,
        };
        log().lines().filter_map(parse).collect()
    }

    /// Bytes of objects that the endpoint has sent.
    pub fn downloaded(&self) -> u64 {
        let is_download =
            |request: &&Request| request.method == "GET" && request.status < 300 && !request.uri.contains('?');
        self.requests().iter().filter(is_download).map(|request| request.bytes).sum()
    }
}
