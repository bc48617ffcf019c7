//! Calls wait for a source that is down, can be killed meanwhile, and leave the cache to others.

mod hedging;
mod programs;
mod soak;

use std::{
    os::unix::process::ExitStatusExt,
    time::{Duration, Instant},
};

use larder_e2e::{Bucket, MIB, Mount, Proxy, Reply, assert_same, pattern, run, wait_until};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::{Pid, Signal, kill_process};

use self::programs::{CREATE, EDIT, Job, MAP, Program, READ, READ_DIRECT};
use crate::{bad_source::behind, uploads::cut_off};

const WAITING: &str = "waiting for the source";
const BACK: &str = "the source is back";
/// Nothing is fetched by guessing, and cached files are read through Larder.
const PLAIN: [&str; 4] = ["--auto-load", "none", "--passthrough", "false"];

/// All through `time`, the job waits and what is cached is served.
fn hold(job: &mut Job, mount: &Mount, time: Duration) {
    let began = Instant::now();
    job.pythons().for_each(Program::wait_until_blocked);
    while began.elapsed() < time || !mount.log().contains(WAITING) {
        job.pythons().for_each(|program| program.signal(Signal::USR1));
        job.programs().for_each(Program::assert_running);
        assert_eq!(mount.sh("dd if=cached iflag=direct status=none"), "cached");
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn ride_out_an_outage(name: &str, flags: &[&str], size: usize, time: Duration) {
    let bucket = Bucket::new(name);
    let mut mount = Mount::of(&bucket, flags);
    let mut job = Job::prepare(&bucket, &mut mount, size);
    bucket.outage(true);
    job.start(&mount);
    hold(&mut job, &mount, time);
    bucket.outage(false);
    job.verify(&bucket, &mount);
    let log = mount.log();
    assert!(log.lines().any(|line| line.contains(WAITING) && line.contains("HTTP 503")));
    assert_eq!([WAITING, BACK, "the session has ended"].map(|words| log.matches(words).count()), [1, 1, 0]);
}

/// Each request fails by itself, however often it has failed before. Returns how many did, and how many there were.
fn ride_out_failing_requests(name: &str, flags: &[&str], size: usize) -> [u32; 2] {
    use larder_e2e::Delivery::{Lost, Reset};
    let (bucket, proxy) = (Bucket::new(name), Proxy::start());
    let mut mount = behind(&proxy, &bucket, flags);
    let mut job = Job::prepare(&bucket, &mut mount, size);
    let seed = larder_e2e::setting("LARDER_SEED", 1);
    let state = std::sync::Arc::new(std::sync::Mutex::new((StdRng::seed_from_u64(seed), [0, 0])));
    let shared = state.clone();
    proxy.always(move |call| {
        let roll = {
            let (random, [failed, all]) = &mut *shared.lock().unwrap();
            let roll = random.random_range(0..20);
            (*failed, *all) = (*failed + u32::from(roll < 6), *all + 1);
            roll
        };
        match roll {
            0 | 1 => Reply::error(500, "InternalError"),
            2 => Reply::error(503, "SlowDown"),
            3 => Reply::new(502, ""),
            4 => call.forward().delivered(Reset),
            5 => call.forward().delivered(Lost),
            _ => call.forward(),
        }
    });
    job.start(&mount);
    job.programs().for_each(|program| drop(program.finish()));
    // `larder flush` reports a failure of the queue, which goes on trying.
    wait_until("the uploads", || mount.status("")["pending_changes"] == 0);
    job.verify(&bucket, &mount);
    state.lock().unwrap().1
}

#[test]
fn readers_and_writers_wait_out_an_outage_whatever_signals_they_handle() {
    ride_out_an_outage("ride", &PLAIN, 2 * MIB, Duration::from_secs(10));
}

#[test]
fn readers_and_writers_get_through_while_three_requests_in_ten_fail() {
    let [failed, _] = ride_out_failing_requests("ride-failing", &["--write-mode", "through"], 2 * MIB);
    assert!(failed > 0);
}

#[test]
fn a_slow_call_is_logged_with_where_its_time_went() {
    let (bucket, proxy) = (Bucket::new("slow-call"), Proxy::start());
    bucket.put("a", b"slow");
    let mut mount = behind(&proxy, &bucket, &["--slow-call", "2s", "--auto-load", "none"]);
    mount.start();
    assert_eq!(mount.sh("ls"), "a\n");
    proxy.always(|call| {
        std::thread::sleep(Duration::from_secs(3));
        call.forward()
    });
    // One line is logged in ten seconds, and a busy machine can make another call slow first.
    wait_until("an open that waited for the source", || {
        assert_eq!(mount.read("a"), b"slow");
        assert!(mount.ask("invalidate", "a").success);
        let waited = |line: &str| line.split_once("source_ms=")?.1.split(' ').next()?.parse::<u64>().ok();
        let log = mount.log();
        let mut opens = log.lines().filter(|line| line.contains(r#"slow call kind=FileSystem name="open""#));
        opens.any(|line| waited(line) >= Some(2000))
    });
}

#[test]
fn calls_that_wait_go_on_in_the_next_server() {
    let bucket = Bucket::new("ride-restart");
    let mut mount = Mount::of(&bucket, &PLAIN);
    let mut job = Job::prepare(&bucket, &mut mount, MIB);
    bucket.outage(true);
    job.start(&mount);
    hold(&mut job, &mount, Duration::ZERO);
    let old = mount.counter("server_pid");
    kill_process(Pid::from_raw(old as i32).unwrap(), Signal::TERM).unwrap();
    wait_until("the next server to wait too", || mount.log().matches(WAITING).count() == 2);
    mount.kill_server();
    hold(&mut job, &mount, Duration::from_secs(1));
    bucket.outage(false);
    job.verify(&bucket, &mount);
}

#[test]
fn the_through_modes_and_consistency_always_wait_too() {
    let bucket = Bucket::new("ride-through");
    ["cached", "from/old", "out/a"].into_iter().for_each(|key| bucket.put(key, b"old"));
    let mount = Mount::of(&bucket, &["--write-mode", "through"]).started();
    let always = Mount::of(&bucket, &["--consistency", "always"]).started();
    mount.sh("ls -R");
    always.sh("cat cached");
    bucket.outage(true);
    let mut programs = [
        Program::python(&mount, "out/new", CREATE),
        Program::python(&mount, "from/old", "os.rename(name, name + 'er')"),
        Program::python(&always, "cached", "assert open(name).read() == 'changed'"),
    ];
    wait_until("both to wait", || {
        programs.iter_mut().for_each(Program::assert_running);
        mount.log().contains(WAITING) && always.log().contains(WAITING)
    });
    bucket.put("cached", b"changed");
    bucket.outage(false);
    programs.iter_mut().for_each(|program| drop(program.finish()));
    assert_eq!(bucket.keys(), ["cached", "from/older", "out/a", "out/new"]);
}

#[test]
fn a_process_that_waits_can_be_killed() {
    let bucket = Bucket::new("ride-kill");
    let calls = [READ, READ_DIRECT, MAP, EDIT, "os.listdir(name)", "os.stat(name + '/a')", CREATE];
    let cases = || [Signal::KILL, Signal::INT].into_iter().flat_map(|signal| calls.map(|call| (signal, call))).zip(0..);
    for ((_, call), n) in cases().filter(|((_, call), _)| *call != CREATE) {
        bucket.put(&format!("{n}{}", if call.starts_with("os.") { "/a" } else { "" }), &pattern(1, 9000));
    }
    // Far beyond the test's own deadline.
    let flags = [&PLAIN[..], &["--write-mode", "through", "--source-timeout", "1h"]].concat();
    let mount = Mount::of(&bucket, &flags).started();
    mount.sh("ls");
    bucket.outage(true);
    let mut programs: Vec<_> =
        cases().map(|((signal, call), n)| (signal, Program::python(&mount, &n.to_string(), call))).collect();
    wait_until("the outage to be noticed", || mount.log().contains(WAITING));
    let written = ["6", "13"];
    wait_until("the writers to close", || {
        written.iter().all(|key| mount.log().contains(&format!("can't write {}/{key}:", bucket.url())))
    });
    for (signal, program) in &mut programs {
        program.wait_until_blocked();
        // The kernel tells us only of the first signal.
        program.signal(Signal::USR1);
        program.signal(*signal);
    }
    for (signal, program) in &mut programs {
        assert_eq!(program.wait().signal(), Some(signal.as_raw()), "{}", program.name);
    }
    bucket.outage(false);
    assert_same(&mount.read("0"), &pattern(1, 9000), "what a killed process was reading");
    // What the killed writers had written stays queued.
    wait_until("the uploads", || written.iter().all(|key| bucket.get(key).is_some_and(|bytes| bytes == b"new")));
}

#[test]
fn more_readers_than_the_kernel_queues_do_not_keep_others_from_the_cache() {
    let (bucket, cached) = (Bucket::new("ride-crowd"), pattern(1, 2 * MIB));
    bucket.put("cached", &cached);
    bucket.put("cold", &pattern(2, 10 * MIB));
    let mount = Mount::of(&bucket, &PLAIN).started();
    std::fs::write(mount.scratch("cold"), pattern(2, 10 * MIB)).unwrap();
    mount.sh("ls; dd if=cached of=/dev/null iflag=direct bs=1M");
    bucket.outage(true);
    let crowd = "
import threading
wanted, right = open('cold', 'rb').read(), []
def one(at, length):
    fd, buffer = os.open(name, 0), ctypes.create_string_buffer(length)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
    everyone.wait()
    right.append(libc.pread(fd, buffer, length, ctypes.c_long(at)) == length and buffer.raw == wanted[at:at + length])
everyone = threading.Barrier(600, lambda: open('reading', 'w'))
threads = [threading.Thread(target=one, args=(n << 14, 4096 << n % 2)) for n in range(600)]
[thread.start() for thread in threads]; [thread.join() for thread in threads]
assert right == [True] * 600, right.count(False)";
    let mut crowd = Program::python(&mount, "cold", crowd);
    wait_until("the crowd to wait", || {
        crowd.assert_running();
        mount.scratch("reading").exists() && mount.log().contains(WAITING)
    });
    assert_same(&mount.read("cached"), &cached, "the cached file");
    crowd.assert_running();
    bucket.outage(false);
    crowd.finish();
}

#[test]
fn after_the_timeout_a_read_fails_and_the_kernels_repeats_do_not_wait_again() {
    let bucket = Bucket::new("ride-timeout");
    bucket.put("cold", b"cold");
    let mount = cut_off(&bucket, &["--source-timeout", "5s"]);
    let (began, outcome) = (Instant::now(), run(mount.command("cat").arg(mount.path("cold"))));
    assert!(outcome.stderr.contains("Input/output error") && began.elapsed() >= Duration::from_secs(5), "{outcome:?}");
    assert_eq!(mount.log().matches("gave up after the sourceTimeout of 5s: can't read").count(), 1);
    bucket.outage(false);
    assert_eq!(mount.read("cold"), b"cold");
}

#[test]
fn a_lasting_refusal_fails_without_waiting_and_names_its_cause() {
    let (bucket, proxy) = (Bucket::new("ride-refused"), Proxy::start());
    ["cold", "dir/a"].into_iter().for_each(|key| bucket.put(key, b"old"));
    bucket.put("changed", &pattern(1, 8 * MIB));
    let mount = behind(&proxy, &bucket, &PLAIN).started();
    mount.sh("ls");
    let fails = |program: &str, name: &str, errno: &str, cause: &str| {
        let (before, outcome) = (mount.log().len(), run(mount.command(program).arg(mount.path(name))));
        assert!(outcome.stderr.contains(errno), "{outcome:?}");
        assert!(mount.log()[before..].contains(cause), "{program} did not log {cause:?}");
    };
    mount.sh("head -c 1 changed");
    bucket.put("changed", b"another");
    fails("cat", "changed", "Stale file handle", "has been replaced");
    for (status, code, errno, cause) in [
        (403, "InvalidAccessKeyId", "Permission denied", "the access key is unknown"),
        (404, "NoSuchBucket", "Input/output error", "has no bucket"),
        (501, "NotImplemented", "Input/output error", "HTTP 501"),
    ] {
        proxy.always(move |_| Reply::error(status, code));
        fails("cat", "cold", errno, cause);
        fails("ls", "dir", errno, cause);
    }
    assert!(!mount.log().contains(WAITING));
}
