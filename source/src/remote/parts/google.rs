//! Google's uploads in parts take no condition, and its resumable ones send one part at a time. So the parts make a
//! hidden object, which is then moved to its key: that is one step, takes a condition, and is not charged as a delete.

use http::{HeaderMap, Method};
use opendal::{Buffer, ErrorKind, Metadata, MetadataBuilder, raw::percent_encode_path};
use reqsign_core::hash::hex_sha256;
use serde::Deserialize;

use super::{Job, Stop};
use crate::{
    Result,
    address::Scheme,
    attempt::{Attempt, Body, Condition},
    names,
    remote::{
        Remote,
        rest::{self, Rest, if_found, unexpected},
        retry::{is_transient, retry},
        upload::{Mark, PART},
    },
};

/// Up to this size the further requests cost more time than the parts save.
const RESUMABLE: u64 = 4 * PART;

/// The hidden key for an upload, which any node can work out. None for one that is not staged.
pub(in crate::remote) fn staged_key(rest: &Rest, key: &str, payload: &Body<'_>) -> Option<String> {
    let name = format!("{}{}", names::temporary_prefix(key), &hex_sha256(payload.tag.as_bytes())[..16]);
    let fits = rest.root.len() + key.len() + name.len() < 1000;
    // Without a tag, two uploads of different bytes would share the key.
    let is_staged = rest.scheme == Scheme::Gcs && payload.size > RESUMABLE && !payload.tag.is_empty() && fits;
    is_staged.then(|| names::beside(key, &name))
}

#[derive(Deserialize)]
struct Moved {
    generation: String,
}

impl Remote {
    /// None if it must be a resumable upload.
    pub(super) async fn put_staged(&self, job: Job<'_>) -> Result<Option<Attempt>> {
        let Job { rest, key, payload, .. } = job;
        let Some(staged) = staged_key(rest, key, payload) else { return Ok(None) };
        let expected = match job.condition {
            Condition::Version(object) if !object.etag.is_empty() => &*object.etag,
            Condition::Absent => "0",
            _ => return Ok(None),
        };
        let progress = self.progress(&staged, Mark::of(payload.tag));
        progress.begin_staging().await;
        let put = async {
            let can_stage = self.parts.can_stage.get_or_try_init(|| self.try_staging(rest, &staged)).await;
            if !*can_stage.map_err(self.wording.failed("write", key))? {
                return Ok(None);
            }
            let answer = match self.upload(job, &staged).await {
                // No generation is 0, so a proxy's page that passed for success moves nothing.
                Ok(made) => retry!(rest.move_object((&staged, made.version().unwrap_or("0")), (key, expected))),
                Err(Stop::Answer(error)) => Err(error),
                Err(Stop::Failed(error)) => return Err(error),
                Err(Stop::NoCopy(cause)) => Err(unexpected(cause)),
            };
            match answer {
                // An earlier try may have moved it, and lost its answer.
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(Some(Attempt::Unconfirmed)),
                answer => self.stored(key, payload.size, answer).await.map(Some),
            }
        };
        let attempt = put.await;
        self.clean_up_after(&progress, matches!(attempt, Ok(None | Some(Attempt::Stored(_))))).await;
        attempt
    }

    /// With an empty object, because under a retention policy or without the right to delete it stays.
    async fn try_staging(&self, rest: &Rest, staged: &str) -> opendal::Result<bool> {
        let first = format!("{staged}-");
        let steps = async {
            retry!(self.write_empty(&first))?;
            let mut at = &*first;
            let moved = retry!(rest.move_object((&first, ""), (staged, ""))).inspect(|_| at = staged);
            if_found(self.remove(at).await).and(moved)
        };
        match steps.await {
            Ok(_) => Ok(true),
            Err(error) if is_transient(&error) => Err(error),
            Err(error) => {
                let answer = self.wording.answer(&error);
                tracing::warn!(answer, "Google does not let an object be moved, so uploads send one part at a time");
                Ok(false)
            }
        }
    }
}

impl Rest {
    /// Each key comes with the generation that it must have, unless that is empty.
    async fn move_object(&self, from: (&str, &str), to: (&str, &str)) -> opendal::Result<Metadata> {
        let (bucket, name) = (&self.bucket, |key| self.encoded(key).replace('/', "%2F"));
        let conditions = [("ifSourceGenerationMatch", from.1), ("ifGenerationMatch", to.1)];
        let given = conditions.iter().filter(|(_, generation)| !generation.is_empty());
        let query: String = given.map(|(name, value)| format!("&{name}={}", percent_encode_path(value))).collect();
        let url = self.url().await?;
        let endpoint = url.strip_suffix(&format!("{bucket}/")).unwrap_or(url);
        let (from, to) = (name(from.0), name(to.0));
        let mut request = self.request(Method::POST, "", &HeaderMap::new(), 0).await?;
        let uri = format!("{endpoint}storage/v1/b/{bucket}/o/{from}/moveTo/o/{to}?fields=generation{query}");
        request.uri = uri.parse().map_err(unexpected)?;
        let answer = rest::send(self.context.http_transport(), request, Buffer::new()).await?.into_body().to_bytes();
        let Moved { generation } =
            serde_json::from_slice(&answer).map_err(|error| unexpected(error).set_temporary())?;
        let mut made = MetadataBuilder::unknown();
        made.version(&generation);
        Ok(made.build())
    }
}
