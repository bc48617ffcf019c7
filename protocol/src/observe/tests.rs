use std::{
    io,
    pin::pin,
    sync::Arc,
    task::{Context, Waker},
    thread,
};

use futures::{channel::oneshot, future::pending};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tracing::Level;
use tracing_subscriber::fmt::format::FmtSpan;

use super::*;
use crate::{
    net::{Listener, Network},
    pb,
};

const PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What `work` logs on this thread.
fn logged(level: Level, work: impl FnOnce()) -> String {
    let log = Log::default();
    let writer = log.clone();
    let lines = tracing_subscriber::fmt().with_ansi(false).with_max_level(level).with_span_events(FmtSpan::CLOSE);
    tracing::subscriber::with_default(lines.with_writer(move || writer.clone()).finish(), work);
    String::from_utf8(log.0.lock().clone()).unwrap()
}

/// As if it had begun `DEFAULT_SLOW_CALL` ago.
fn slow(name: &str) -> Call {
    let mut call = Call::begin(Kind::FileSystem, name);
    call.began -= DEFAULT_SLOW_CALL;
    call
}

fn spent() -> [Duration; 4] {
    CURRENT.with(|call| call.borrow().spent)
}

#[test]
fn stages_are_counted_across_threads_with_no_runtime_and_no_time_counts_twice() {
    let (answer, answered) = oneshot::channel();
    let began = Instant::now();
    let mut call = Box::pin(Call::begin(Kind::FileSystem, "moved").run(async {
        let from_peer = async {
            answered.await.unwrap();
            let _disk = Stage::Disk.begin();
            thread::sleep(PAUSE);
        };
        stage(Stage::Peer, from_peer).await;
        thread::sleep(PAUSE);
        spent()
    }));
    assert!(call.as_mut().now_or_never().is_none());
    thread::sleep(PAUSE);
    answer.send(()).unwrap();
    let [master, peer, source, disk] = thread::spawn(|| call.now_or_never()).join().unwrap().unwrap();
    assert!(master.is_zero() && source.is_zero() && peer >= PAUSE && disk >= PAUSE, "{peer:?}, {disk:?}");
    assert!(peer + disk + PAUSE <= began.elapsed());
}

#[test]
fn a_cancelled_stage_ends_and_one_outside_a_call_is_harmless() {
    let outside = Stage::Source.begin();
    let work = async {
        assert!(stage(Stage::Master, pending::<()>()).now_or_never().is_none());
        let _source = Stage::Source.begin();
        drop(outside);
        CURRENT.with(|call| call.borrow().waits)
    };
    assert_eq!(Call::begin(Kind::FileSystem, "cancelled").run(work).now_or_never(), Some([0, 0, 1, 0]));
}

/// One test, because the bound on lines holds for the whole process.
#[test]
fn a_slow_call_logs_one_line_unless_it_may_wait_or_another_just_did() {
    let log = logged(Level::INFO, || {
        Call::begin(Kind::FileSystem, "quick").run(async {}).now_or_never();
        slow("waiting").may_wait(true).run(async {}).now_or_never();
        let work = async {
            slow("inner").run_as(Stage::Source, async { thread::sleep(PAUSE) }).await;
            pending::<()>().await;
        };
        assert!(pin!(slow("outer").run(work)).poll(&mut Context::from_waker(Waker::noop())).is_pending());
        drop((slow("second"), slow("third")));
        LOGGED.lock()[Kind::FileSystem as usize].0 = Some(Instant::now() - LOG_INTERVAL);
        drop(slow("later"));
    });
    let [outer, later] = log.lines().collect::<Vec<_>>()[..] else { panic!("{log}") };
    let field = |name: &str| outer.split(' ').find_map(|word| word.strip_prefix(name)?.parse::<u64>().ok()).unwrap();
    assert!(outer.contains(r#"slow call kind=FileSystem name="outer""#), "{outer}");
    assert!(field("source_ms=") >= 20 && field("other_ms=") >= 10_000, "{outer}");
    assert_eq!(field("total_ms="), field("source_ms=") + field("other_ms="));
    assert!(later.contains(r#"name="later""#) && later.ends_with("unlogged=2"), "{later}");
}

#[test]
fn a_call_has_a_span_only_at_the_level_trace() {
    let call = || Call::begin(Kind::Source, "traced").run(async {}).now_or_never().unwrap();
    assert_eq!(logged(Level::DEBUG, call), "");
    assert!(logged(Level::TRACE, call).contains(r#"call{kind=Source name="traced"}"#));
}

#[test]
fn a_histogram_counts_each_call_in_its_bucket() {
    for micros in [5, 1000, 1001, 60_000_000] {
        latency::series(Kind::FileSystem, "counted").record(Duration::from_micros(micros));
    }
    let page = metrics::render();
    for line in [
        r#"larder_fs_call_seconds_bucket{le="0.00001",op="counted"} 1"#,
        r#"larder_fs_call_seconds_bucket{le="0.001",op="counted"} 2"#,
        r#"larder_fs_call_seconds_bucket{le="10.0",op="counted"} 3"#,
        r#"larder_fs_call_seconds_bucket{le="+Inf",op="counted"} 4"#,
        r#"larder_fs_call_seconds_count{op="counted"} 4"#,
        r#"larder_fs_call_seconds_sum{op="counted"} 60.002006"#,
    ] {
        assert!(page.lines().any(|shown| shown == line), "{line} is not in {page}");
    }
}

#[tokio::test]
async fn both_ends_of_an_rpc_are_observed_and_an_odd_path_is_no_label() {
    let (network, listener) = (Network::default(), Listener::bind("127.0.0.1:0").await.unwrap());
    let channel = network.channel(&listener.tcp_address().unwrap().to_string()).unwrap();
    tokio::spawn(network.serve(listener, Routes::default(), CancellationToken::new()));
    let call = Call::begin(Kind::FileSystem, "asks").run(async {
        pb::peer_client::PeerClient::new(channel).sync(pb::ContentId::default()).await.unwrap_err();
        spent().map(|spent| !spent.is_zero())
    });
    assert_eq!(call.await, [false, true, false, false]);
    rpc::client("/a.B/\"c\"", async {}).await;
    let page = metrics::render();
    for (end, method) in [("client", "Peer/Sync"), ("server", "Peer/Sync"), ("client", "other")] {
        assert!(page.contains(&format!("larder_rpc_{end}_seconds_count{{method=\"{method}\"}} 1\n")), "{page}");
    }
}
