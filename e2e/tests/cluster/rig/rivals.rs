//! Clients on several nodes that contend for a few names and a lock, and note what each call answered.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::{fd::IntoRawFd, unix::fs::FileExt},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use larder_e2e::{
    assert_same,
    history::{self, Answer, Event, NAMES, Op},
    pattern, wait_until,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::fs::{AtFlags, Mode, OFlags, RenameFlags, openat, renameat_with, unlinkat};

use super::{Pod, in_parallel, workload::keep_descriptors_private};

/// After this many failures a client ends, because each of them doubles the orders that the check may have to try.
const FAILURES: usize = 3;

pub struct Rivals {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Notes>>,
}

struct Shared {
    began: Instant,
    calls: AtomicU64,
    stop: AtomicBool,
}

#[derive(Default)]
pub struct Notes {
    pub history: Vec<Event>,
    /// Calls that gave `ESTALE`, and so did nothing.
    pub stale: Vec<Op>,
    /// With the node.
    pub failures: Vec<(String, Op, io::Error)>,
}

impl Rivals {
    /// In each pod's `data`, which must be one new directory.
    pub fn start(pods: &[Pod], seed: u64) -> Self {
        fs::write(pods[0].data.join("counter"), 0u64.to_le_bytes()).unwrap();
        let shared = Arc::new(Shared { began: Instant::now(), calls: AtomicU64::new(0), stop: AtomicBool::new(false) });
        let start = |(pod, index): (&Pod, u64)| {
            let (pod, shared) = (pod.clone(), shared.clone());
            thread::spawn(move || {
                let (mut client, mut rng) = (Client::new(&pod, shared), StdRng::seed_from_u64(seed << 8 | index));
                while !client.shared.stop.load(SeqCst) && client.notes.failures.len() < FAILURES {
                    client.call(choose(&mut rng, client.shared.calls.fetch_add(1, SeqCst)));
                    thread::sleep(Duration::from_millis(rng.random_range(0..40)));
                }
                client.notes
            })
        };
        let threads = pods.iter().zip(0..).map(start).collect();
        Self { shared, threads }
    }

    /// Waits for that many more calls.
    #[track_caller]
    pub fn advance(&self, calls: u64) {
        let goal = self.shared.calls.load(SeqCst) + calls;
        let ended = || self.threads.iter().all(JoinHandle::is_finished);
        wait_until("the rivals to go on", || self.shared.calls.load(SeqCst) >= goal || ended());
    }

    /// Stops them, has each of `pods` look at everything, and checks the history.
    #[track_caller]
    pub fn verify(mut self, pods: &[Pod]) -> Notes {
        self.shared.stop.store(true, SeqCst);
        wait_until("the rivals to end", || self.threads.iter().all(JoinHandle::is_finished));
        let mut each: Vec<_> = self.threads.drain(..).map(|thread| thread.join().unwrap()).collect();
        each.extend(in_parallel(pods.iter().cloned().map(|pod| {
            let shared = self.shared.clone();
            move || {
                let mut client = Client::new(&pod, shared);
                (0..NAMES).map(Op::Get).chain([Op::Increment]).for_each(|op| client.call(op));
                assert_eq!(client.notes.failures.len() + client.notes.stale.len(), 0, "{:?}", client.notes.failures);
                client.notes
            }
        })));
        let mut all = Notes::default();
        for notes in each {
            all.history.extend(notes.history);
            all.stale.extend(notes.stale);
            all.failures.extend(notes.failures);
        }
        history::check(&all.history).unwrap_or_else(|why| panic!("{why}\nfailures: {:?}", all.failures));
        all
    }
}

impl Drop for Rivals {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}

fn choose(rng: &mut StdRng, value: u64) -> Op {
    let name = rng.random_range(0..NAMES);
    match rng.random_range(0..12) {
        0 | 1 => Op::Put(name, value),
        2 => Op::Create(name, value),
        3 | 4 => Op::Move(name, (name + rng.random_range(1..NAMES)) % NAMES),
        5 => Op::Remove(name),
        6 | 7 => Op::Increment,
        _ => Op::Get(name),
    }
}

/// Begins with the value. Now and then it has several blocks.
fn contents(value: u64) -> Vec<u8> {
    [&value.to_le_bytes()[..], &pattern(value, if value % 16 == 5 { 600_000 } else { 3000 })].concat()
}

/// Dropping a file would hide an error.
fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor is ours alone, and is not used again.
    #[allow(unsafe_code)]
    let result = unsafe { libc::close(file.into_raw_fd()) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

struct Client {
    node: String,
    /// A path through /proc would give `ENOENT` once the pod has died, which would pass for an answer.
    dir: File,
    shared: Arc<Shared>,
    notes: Notes,
}

impl Client {
    fn new(pod: &Pod, shared: Arc<Shared>) -> Self {
        keep_descriptors_private();
        Self { node: pod.node.clone(), dir: File::open(&pod.data).unwrap(), shared, notes: Notes::default() }
    }

    fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        Ok(openat(&self.dir, name, flags | OFlags::CLOEXEC, Mode::from_raw_mode(0o644))?.into())
    }

    fn call(&mut self, op: Op) {
        if let Op::Put(_, value) | Op::Create(_, value) = op {
            let written = self.open(&self.node, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC);
            if let Err(error) = written.and_then(|mut file| file.write_all(&contents(value)).and(close(file))) {
                return self.notes.failures.push((self.node.clone(), op, error));
            }
        }
        let start = self.shared.began.elapsed();
        let answer = match self.perform(op) {
            Ok(answer) => Some(answer),
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Some(Answer::Absent),
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => Some(Answer::Taken),
            Err(error) if error.raw_os_error() == Some(libc::ESTALE) => return self.notes.stale.push(op),
            Err(error) => {
                self.notes.failures.push((self.node.clone(), op, error));
                None
            }
        };
        let end = answer.map(|answer| (self.shared.began.elapsed(), answer));
        self.notes.history.push(Event { client: self.node.clone(), op, start, end });
    }

    fn perform(&self, op: Op) -> io::Result<Answer> {
        let rename = |from: &str, to: usize, flags| renameat_with(&self.dir, from, &self.dir, to.to_string(), flags);
        match op {
            Op::Put(name, _) => rename(&self.node, name, RenameFlags::empty())?,
            Op::Create(name, _) => rename(&self.node, name, RenameFlags::NOREPLACE)?,
            Op::Move(from, to) => rename(&from.to_string(), to, RenameFlags::empty())?,
            Op::Remove(name) => unlinkat(&self.dir, name.to_string(), AtFlags::empty())?,
            Op::Get(name) => {
                let mut bytes = Vec::new();
                self.open(&name.to_string(), OFlags::RDONLY)?.read_to_end(&mut bytes)?;
                let value = u64::from_le_bytes(*bytes.first_chunk().expect("a file is cut short"));
                assert_same(&bytes, &contents(value), &format!("value {value} on {}", self.node));
                return Ok(Answer::Value(value));
            }
            Op::Increment => {
                let (file, mut bytes) = (self.open("counter", OFlags::RDWR)?, [0; 8]);
                file.lock()?;
                file.read_exact_at(&mut bytes, 0)?;
                let value = u64::from_le_bytes(bytes);
                file.write_all_at(&(value + 1).to_le_bytes(), 0)?;
                return close(file).map(|()| Answer::Value(value));
            }
        }
        Ok(Answer::Done)
    }
}
