//! `larder mount`: a supervisor that holds the mount, and one child that serves it.
//!
//! The supervisor never uses the mount itself. A thread of it that waited there for a dead child would keep the
//! process, and so the connection, from ever ending.

mod child;
mod drain;
mod held;
pub mod home;
mod mountpoint;
pub mod server;
mod settings;
pub mod volume;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use larder_protocol::{
    handover::{Connection, Holder},
    units::Span,
};
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use self::{child::Child, drain::Drain, home::Home, server::Plan, volume::Volume};
use crate::{
    machine,
    output::{Log, Usage, bytes, say},
    signals::Signals,
};

/// How long a source may keep a cache that has served it before from starting.
const WARM_CHECK: Duration = Duration::from_secs(3);
const MOUNT_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(
    override_usage = "larder mount [OPTIONS] SOURCE DIR\n       larder mount [OPTIONS] --config CACHEMOUNT.yaml DIR",
    allow_negative_numbers = true,
    args_override_self = true
)]
pub struct Args {
    /// A directory, or a URL such as s3://bucket/prefix. Schemes: s3, gs, azblob, oss, webhdfs, webdav, http(s), file
    source: Option<OsString>,
    /// Where the files appear; made if needed
    dir: Option<PathBuf>,
    #[command(flatten)]
    origin: volume::Origin,
    /// How long I/O waits for a restarting server
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    grace_period: Span,
    #[command(flatten)]
    cache: home::Cache,
    #[command(flatten)]
    settings: settings::Settings,
    #[command(flatten)]
    ttl_checker: crate::ttl_checker::Flags,
}

pub async fn mount(args: Args, log: Log) -> Result<()> {
    let mut signals = Signals::listen()?;
    let (home, plan) = tokio::select! {
        prepared = prepare(args) => prepared?,
        () = signals.next() => return Ok(()),
    };
    // Before the server makes the tiers' folders, and said only if the mount works.
    let remarks = home::remarks_on_sizes(&plan.tiers);
    let holder = Arc::new(Holder::start(home::handover_socket(&home.dir))?);
    let mut child = tokio::select! {
        child = Child::start(&plan, log) => child?,
        () = signals.next() => return Ok(()),
    };
    let connection = attach(&holder, &plan).await?;
    announce(&plan);
    if plan.volume.spec.read_only {
        Drain::new(&plan)?.tell_what_waits().await;
    }
    remarks.iter().for_each(|remark| say!("{remark}"));

    let outcome = tokio::select! {
        failure = child.keep_alive() => Err(failure),
        outcome = serve(&holder, &connection, &plan, &mut signals) => outcome,
    };
    let released = holder.release(&connection);
    child.stop().await;
    outcome.and(released.map_err(Into::into))
}

/// Checks all that can be checked before anything is made.
async fn prepare(args: Args) -> Result<(Home, Plan)> {
    let (source, dir) = match (args.source, args.dir, args.origin.has_config()) {
        (Some(source), Some(dir), _) => (Some(source), dir),
        (Some(dir), None, true) => (None, dir.into()),
        _ => bail!(Usage("give SOURCE and DIR, as in `larder mount s3://bucket/prefix /mnt/data`; see --help".into())),
    };
    let source = source.map(OsString::into_string).transpose().ok().context("SOURCE is not valid UTF-8")?;
    if args.grace_period < Span::secs(1) {
        bail!(Usage("--grace-period leaves the server no time to start; give at least 1s".into()));
    }
    args.ttl_checker.checked()?;
    let order = "DIR is a URL; the source comes first, as in `larder mount s3://bucket/prefix /mnt/data`";
    mountpoint::refuse_url(&dir, order)?;
    let mountpoint = mountpoint::real_path(&dir).with_context(|| format!("can't mount on {}", dir.display()))?;
    mountpoint::clear(&mountpoint)?;
    let mut volume = args.origin.volume(source, &mountpoint)?;
    args.settings.apply(&mut volume.spec)?;
    let (streaming_threshold, cache) = (args.cache.streaming_threshold, args.cache.resolve(&volume.id)?);
    mountpoint::check_apart(&mountpoint, volume.directory().as_deref(), cache.folders())?;
    check_source(&volume, cache.has_served(&volume.id)).await?;

    let (home, tiers) = cache.open(&volume.id)?;
    mountpoint::make(&mountpoint)?;
    let plan = Plan {
        home: home.dir.clone(),
        tiers,
        streaming_threshold,
        grace_period: args.grace_period,
        ttl_checker: args.ttl_checker,
        mountpoint,
        volume,
    };
    Ok((home, plan))
}

/// An outage need not keep anyone from what is cached. A refusal is a mistake, and is always reported.
async fn check_source(volume: &Volume, warm: bool) -> Result<()> {
    let name = volume.name();
    if !warm {
        if volume.check().await? {
            say!("{name} has no objects, so the mount starts empty; if it should have some, check the prefix");
        }
        return Ok(());
    }
    match timeout(WARM_CHECK, volume.check()).await {
        Ok(Ok(_)) => {}
        Ok(Err(error)) if error.errno != libc::EIO => return Err(error.into()),
        Ok(Err(error)) => say!("{error}; serving what is cached meanwhile"),
        Err(_) => say!("{name} does not answer; serving what is cached meanwhile"),
    }
    Ok(())
}

async fn attach(holder: &Arc<Holder>, plan: &Plan) -> Result<Arc<Connection>> {
    let (holder, volume, dir) = (holder.clone(), plan.volume.clone(), plan.mountpoint.clone());
    Ok(spawn_blocking(move || holder.mount(&volume.id, &dir, volume.spec.read_only, MOUNT_TIMEOUT)).await??)
}

fn announce(plan: &Plan) {
    let disks: Vec<_> = plan.tiers.iter().filter(|tier| tier.path != Path::new("")).collect();
    let size = bytes(disks.iter().map(|tier| tier.size.0).fold(0, u64::saturating_add));
    say!("{} is mounted at {}; Ctrl-C unmounts it", plan.volume.name(), plan.mountpoint.display());
    say!("the cache holds up to {size}, and its home is {}", plan.home.display());
    let obstacle = match plan.volume.spec.passthrough {
        true => disks.iter().find_map(|tier| machine::passthrough_obstacle(&tier.path)),
        false => Some("every read is verified, as asked".into()),
    };
    if let Some(obstacle) = obstacle {
        say!("passthrough is off: {obstacle}");
    }
}

/// Returns when the mount is over and its uploads are done, or left for later.
async fn serve(holder: &Holder, connection: &Connection, plan: &Plan, signals: &mut Signals) -> Result<()> {
    let ended = async {
        while connection.is_alive() {
            sleep(Duration::from_millis(100)).await;
        }
    };
    let mut outcome = Ok(());
    tokio::select! {
        () = signals.next() => {}
        () = ended => match mountpoint::is_mounted(connection) {
            true => outcome = Err(anyhow!("the mount at {} was aborted", plan.mountpoint.display())),
            false => say!("{} was unmounted", plan.mountpoint.display()),
        },
    }
    let mut drain = Drain::new(plan)?;
    tokio::select! {
        drained = drain.run(holder, connection) => drained.and(outcome),
        () = signals.next() => drain.abandon().await.and(outcome),
    }
}
