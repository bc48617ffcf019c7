//! The child of `larder mount`: a one-replica master and a cache node in one process.
//!
//! It reads a [`Plan`] from standard input, writes [`Report`]s to standard output, and exits when its input closes.

use std::{
    io,
    path::{Path, PathBuf},
    process,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use larder_protocol::{
    client::Masters,
    mount::path_of,
    net::{Listener, Network},
    pb::PutVolumeRequest,
    policy::Tier,
    provision,
    units::{Size, Span},
};
use serde::{Deserialize, Serialize};
use tokio::{
    runtime,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{held::Held, home, volume::Volume};
use crate::{machine, output::print_json, signals::Signals};

pub const COMMAND: &str = "local-server";
const POLL: Duration = Duration::from_millis(5);
/// For the master to save its rows, on a disk that may be busy. The supervisor waits for longer.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const START_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub volume: Volume,
    #[serde(skip)]
    pub mountpoint: PathBuf,
    pub home: PathBuf,
    pub tiers: Vec<Tier>,
    pub streaming_threshold: Size,
    pub grace_period: Span,
    pub ttl_checker: crate::ttl_checker::Flags,
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    Ready,
    Failed(String),
}

/// The master's socket, named through a descriptor of its folder, because an address holds only 107 bytes.
pub struct MasterSocket {
    address: String,
    _folder: Held,
}

impl MasterSocket {
    pub fn open(home: &Path) -> Result<Self> {
        let dir = home.to_owned();
        let open = move || home::open_folder(&dir).with_context(|| format!("can't open {}", dir.display()));
        // The same number at every start, as the master stores its own address.
        let folder = rustix::io::fcntl_dupfd_cloexec(open()?, 200)?;
        let address = format!("unix:{}/master.sock", path_of(&folder).display());
        Ok(Self { address, _folder: Held::new(folder, home.into(), open)? })
    }

    pub fn client(&self) -> Result<Masters> {
        Ok(Masters::new(Network::default(), std::slice::from_ref(&self.address))?)
    }
}

pub async fn run() -> Result<()> {
    // It was started as /proc/self/exe, and would be listed as `exe`.
    let _ = rustix::thread::set_name(c"larder");
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    let plan = serde_json::from_str(&line).ok().context("this command is only for `larder mount` to run")?;
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1);
    });
    if let Err(error) = serve(plan, Signals::listen()?.into_token()).await {
        print_json(&Report::Failed(format!("{error:#}")))?;
        process::exit(1);
    }
    Ok(())
}

async fn serve(plan: Plan, stop: CancellationToken) -> Result<()> {
    // Both last until the process ends.
    std::mem::forget(home::lock_for_server(&plan.home)?);
    let socket = &*Box::leak(Box::new(MasterSocket::open(&plan.home)?));

    let network = Network::within_process();
    let master = larder_master::Config {
        network: network.clone(),
        grace_period: plan.grace_period.0,
        ttl_checker: plan.ttl_checker.checked()?,
        ..larder_master::Config::single(plan.home.join("master"), socket.address.clone())
    };
    // The node needs the master while it stops.
    let stop_master = CancellationToken::new();
    // Raft passes each change through several tasks, which is quickest on one thread that downloads don't share.
    let runtime = runtime::Builder::new_multi_thread().worker_threads(1).thread_name("master").enable_all().build()?;
    let (runtime, stopped) = (Box::leak(Box::new(runtime)), stop_master.clone());
    let mut master =
        runtime.spawn(async { larder_master::run(master, Listener::bind(&socket.address).await?, stopped).await });

    let ready = Arc::new(AtomicBool::new(false));
    let node = larder_cache_node::Config {
        masters: vec![socket.address.clone()],
        network,
        tiers: plan.tiers,
        streaming_threshold: plan.streaming_threshold.0,
        handover: Some(home::handover_socket(&plan.home)),
        peers: None,
        host: machine::host(),
        grace_period: plan.grace_period.0,
        ready: ready.clone(),
    };
    let start = async {
        store(socket.client()?, &plan.volume).await?;
        while !ready.load(Relaxed) {
            sleep(POLL).await;
        }
        print_json(&Report::Ready)
    };
    let failed_start = async { in_start_time(start).await.err() };
    let node = async {
        // The master starts with the last mount's settings, under which it would hand out what waits.
        if plan.volume.spec.read_only {
            in_start_time(store(socket.client()?, &plan.volume)).await?;
        }
        crate::allocator::map_large_buffers();
        anyhow::Ok(larder_cache_node::run_fitted(node, Vec::new(), stop).await?)
    };
    tokio::select! {
        ended = node => ended?,
        ended = &mut master => return Err(ended?.map_or_else(Into::into, |()| anyhow!("the master has stopped"))),
        Some(error) = failed_start => return Err(error),
    }
    stop_master.cancel();
    let _ = timeout(STOP_TIMEOUT, master).await;
    Ok(())
}

async fn in_start_time(step: impl Future<Output = Result<()>>) -> Result<()> {
    timeout(START_TIMEOUT, step).await.context("the server did not start")?
}

/// Returns once the master has the settings, without waiting for its own check of a source that may be down.
async fn store(masters: Masters, volume: &Volume) -> Result<()> {
    let credentials = Some(volume.credentials());
    let request = PutVolumeRequest { volume: volume.id.clone(), spec: volume.spec.to_json(), credentials };
    let client = masters.clone();
    let put = tokio::spawn(async move {
        let request = &request;
        client.admin(START_TIMEOUT, |mut admin| async move { admin.put_volume(request.clone()).await }).await
    });
    let stored = async {
        while provision::find(&masters, &volume.id).await.ok().flatten().as_ref() != Some(&volume.spec) {
            sleep(4 * POLL).await;
        }
    };
    tokio::select! {
        reply = put => Ok(reply?.map(drop)?),
        () = stored => Ok(()),
    }
}
