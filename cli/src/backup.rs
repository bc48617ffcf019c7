//! `larder backup` and `larder restore`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use larder_protocol::client::Masters;
use tokio::{fs::File, io};

use crate::{output::say, serve::Tls};

#[derive(clap::Args)]
pub struct Args {
    /// The backup; - for standard output or input
    file: PathBuf,
    /// Any one of the masters; may be repeated
    #[arg(long = "master", value_name = "HOST:PORT", default_value = "127.0.0.1:7400")]
    masters: Vec<String>,
    #[command(flatten)]
    tls: Tls,
}

pub async fn save(Args { file, masters, tls }: Args) -> Result<()> {
    let masters = Masters::new(tls.network()?, &masters)?;
    if file == Path::new("-") {
        return Ok(larder_master::backup(&masters, io::stdout()).await?);
    }
    // Under another name until it is whole, so that a failure spares an earlier backup.
    let path = std::path::absolute(&file)?;
    let unwritable = || format!("can't write {}", file.display());
    let draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path)).with_context(unwritable)?;
    larder_master::backup(&masters, File::from_std(draft.reopen()?)).await?;
    draft.as_file().sync_all().with_context(unwritable)?;
    draft.persist(&path).map_err(|error| error.error).with_context(unwritable)?;
    say!("saved the masters' state in {}", file.display());
    Ok(())
}

pub async fn restore(Args { file, masters, tls }: Args) -> Result<()> {
    let masters = Masters::new(tls.network()?, &masters)?;
    if file == Path::new("-") {
        larder_master::restore(&masters, io::stdin()).await?;
    } else {
        let backup = File::open(&file).await.with_context(|| format!("can't read {}", file.display()))?;
        larder_master::restore(&masters, backup).await?;
    }
    say!("restored the masters' state");
    Ok(())
}
