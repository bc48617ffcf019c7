//! Blocks that were never committed. Azure has no call that drops them, but they go with their blob.

use std::time::Duration;

use http::{Method, header};
use opendal::{
    Buffer, Result,
    raw::{Timestamp, parse_header_to_str},
};
use serde::Deserialize;

use crate::remote::{
    rest::{Rest, headers, if_found, parse, unexpected},
    retry::retry,
    upload::{Mark, Part},
};

/// Between the clocks of Azure's servers.
const CLOCK_MARGIN: Duration = Duration::from_secs(2);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct BlockList {
    uncommitted_blocks: Blocks,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Blocks {
    block: Vec<Part>,
}

impl Rest {
    /// Deletes a blob that has nothing but uncommitted blocks with this mark.
    ///
    /// Those beside a committed blob stay until it is next written or deleted, or Azure drops them after a week: to
    /// drop them sooner would change its ETag.
    pub async fn drop_blocks(&self, key: &str, mark: Mark) -> Result<()> {
        let blob = self.encoded(key);
        let list = format!("{blob}?comp=blocklist&blocklisttype=uncommitted");
        let Some(answer) = if_found(retry!(self.call(Method::GET, &list)))? else { return Ok(()) };
        let now = parse_header_to_str(answer.headers(), header::DATE)?.ok_or_else(|| unexpected("it has no date"))?;
        let before = Timestamp::parse_rfc2822(now)? - CLOCK_MARGIN;
        let blocks = parse::<BlockList>(answer.into_body())?.uncommitted_blocks.block;
        // An upload's last block has any size.
        let marked = blocks.iter().filter(|block| mark.is_on(block.size)).count();
        if marked == 0 || marked + 1 < blocks.len() || retry!(self.head(key))?.is_some() {
            return Ok(());
        }
        // A blob that is committed after that look is newer than this, and so is spared.
        let condition = headers(&[("if-unmodified-since", Some(&before.format_http_date()))]);
        let answer = retry!(self.call_with(Method::DELETE, &blob, &condition, Buffer::new()));
        if_found(answer.inspect(|_| tracing::info!(key, "dropped the blocks of an abandoned upload"))).map(drop)
    }
}
