//! Both sides over a real socket. A pipe's write end stands in for /dev/fuse, which needs privilege:
//! it too polls as an error once its other side has gone.

use std::{
    fs::File,
    io::{PipeReader, Read},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use super::{message::Message, socket::Socket, *};
use crate::{Error, Result};

const LONG: Duration = Duration::from_secs(60);
/// Numbers that no real mount has.
const DEVICE: (u32, u32) = (4095, 1);

#[derive(Default)]
struct Recorder {
    served: Mutex<Vec<Arc<Connection>>>,
    journal: Mutex<Option<Arc<File>>>,
    refusal: Mutex<Option<Error>>,
    served_at_sync: Mutex<Option<usize>>,
    grace_period: Option<Duration>,
}

impl Server for Recorder {
    fn attach(&self, connection: &Arc<Connection>) -> Result<()> {
        self.refusal.lock().take().map_or(Ok(()), Err)?;
        let mut served = self.served.lock();
        if !served.iter().any(|known| Arc::ptr_eq(known, connection)) {
            served.push(connection.clone());
        }
        Ok(())
    }

    fn attach_with_journal(&self, connection: &Arc<Connection>, journal: &Arc<File>) -> Result<()> {
        *self.journal.lock() = Some(journal.clone());
        self.attach(connection)
    }

    fn connections(&self) -> Vec<Arc<Connection>> {
        self.served.lock().clone()
    }

    fn synced(&self) {
        *self.served_at_sync.lock() = Some(self.served.lock().len());
    }

    fn grace_period(&self) -> Duration {
        self.grace_period.unwrap_or(LONG)
    }
}

struct Rig {
    socket: PathBuf,
    server: Arc<Recorder>,
    serving: Serving,
    holder: Holder,
    kernel: PipeReader,
    _dir: tempfile::TempDir,
}

fn connection() -> (Arc<Connection>, PipeReader) {
    let (kernel, fuse) = std::io::pipe().unwrap();
    let state = memfd_create("test", MemfdFlags::CLOEXEC).unwrap();
    let (volume, init, mountpoint) = ("v".into(), vec![1, 2, 255], "/nowhere".into());
    (Arc::new(Connection { volume, fuse: fuse.into(), state, init, mountpoint, device: DEVICE }), kernel)
}

/// One connection, held and served, over a socket whose path is too long for an address.
fn rig(server: Recorder) -> Rig {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("deep".repeat(50)).join("node.sock");
    std::fs::create_dir(socket.parent().unwrap()).unwrap();
    let holder = Holder::start(socket.clone()).unwrap();
    let server = Arc::new(server);
    let serving = serve(&socket, server.clone()).unwrap();
    let (connection, kernel) = connection();
    holder.hold(connection, LONG).unwrap();
    Rig { socket, server, serving, holder, kernel, _dir: dir }
}

fn eventually(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + LONG;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_new_server_gets_the_descriptors_and_its_predecessors_state() {
    let mut rig = rig(Recorder::default());
    rustix::io::write(&rig.server.connections()[0].state, b"handles").unwrap();
    drop(rig.serving);
    let successor = Arc::new(Recorder::default());
    let _serving = serve(&rig.socket, successor.clone()).unwrap();
    eventually(|| *successor.served_at_sync.lock() == Some(1));

    let connection = &successor.connections()[0];
    assert_eq!((connection.volume.as_str(), &connection.init[..]), ("v", &[1, 2, 255][..]));
    let mut bytes = [0; 7];
    rustix::io::pread(&connection.state, &mut bytes, 0).unwrap();
    assert_eq!(&bytes, b"handles");
    rustix::io::write(&connection.fuse, b"a reply").unwrap();
    rig.kernel.read_exact(&mut bytes).unwrap();
    assert_eq!(&bytes, b"a reply");
}

#[test]
fn a_new_holder_gets_them_back_and_nothing_is_served_twice() {
    let rig = rig(Recorder::default());
    drop(rig.holder);
    let successor = Holder::start(rig.socket.clone()).unwrap();
    successor.wait_for_server(LONG).unwrap();
    let connection = successor.find(DEVICE).unwrap();
    assert!(successor.is_served(&connection, LONG));
    let ids: Vec<_> = rig.server.connections().iter().map(|connection| connection.id()).collect();
    assert_eq!(ids, [connection.id()]);
}

#[test]
fn the_journal_outlasts_both_sides_but_not_a_server_that_ignores_it() {
    let rig = rig(Recorder::default());
    let journal = |server: &Recorder| server.journal.lock().clone().unwrap();
    let successors_journal = || {
        let successor = Arc::new(Recorder::default());
        let _serving = serve(&rig.socket, successor.clone()).unwrap();
        eventually(|| *successor.served_at_sync.lock() == Some(1));
        journal(&successor).metadata().unwrap().len()
    };
    journal(&rig.server).set_len(7).unwrap();
    drop(rig.holder);
    let holder = Holder::start(rig.socket.clone()).unwrap();
    holder.wait_for_server(LONG).unwrap();
    drop(rig.serving);
    assert_eq!(successors_journal(), 7);

    let first_release = Socket::listen(&rig.socket).unwrap().accept().unwrap();
    first_release.send(br#"{"version":1,"body":{"kind":"hello","grace_period":{"secs":60,"nanos":0}}}"#, &[]).unwrap();
    assert!(matches!(first_release.next_message(), Ok(Message::Connection(..))));
    drop(first_release);
    assert_eq!(successors_journal(), 0);
}

#[test]
fn a_refusal_reaches_the_caller() {
    let rig = rig(Recorder::default());
    let refusal = Error::new(libc::ENOENT, "no such volume");
    *rig.server.refusal.lock() = Some(refusal.clone());
    let (connection, _kernel) = connection();
    assert_eq!(rig.holder.hold(connection, LONG), Err(refusal));
}

#[test]
fn a_mount_in_use_is_offered_again_after_a_refusal() {
    let rig = rig(Recorder::default());
    drop(rig.serving);
    let successor = Arc::new(Recorder { refusal: Mutex::new(Some(Error::io("not yet"))), ..Recorder::default() });
    let _serving = serve(&rig.socket, successor.clone()).unwrap();
    eventually(|| successor.connections().len() == 1);
}

#[test]
fn an_ended_connection_is_forgotten() {
    let rig = rig(Recorder::default());
    let connection = rig.holder.find(DEVICE).unwrap();
    drop(rig.kernel);
    eventually(|| rig.holder.find(DEVICE).is_none() && Arc::strong_count(&connection) == 1);
}

#[test]
fn without_a_server_the_holder_lets_go_after_the_grace_period() {
    let rig = rig(Recorder { grace_period: Some(Duration::from_secs(3)), ..Recorder::default() });
    let stopped = Instant::now();
    drop(rig.serving);
    eventually(|| rig.holder.find(DEVICE).is_none());
    assert!(stopped.elapsed() >= Duration::from_secs(3));
    assert_eq!(rig.holder.wait_for_server(Duration::ZERO).unwrap_err().errno, Error::UNAVAILABLE);
}
