//! A bucket in memory that takes any key, as Amazon's do. The real test server keeps a tree, and tidies odd keys away.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, Mutex, MutexGuard, OnceLock},
};

use url::form_urlencoded;

use crate::{Call, Kind, Proxy, Reply};

/// Few, so that every listing has several pages.
const PAGE: usize = 3;

pub type Objects = BTreeMap<String, Vec<u8>>;
type Watcher = Box<dyn Fn(&Objects) + Send + Sync>;

/// The bucket `data`. It has no multipart uploads, and checks neither keys nor conditions.
pub struct FlatBucket {
    pub proxy: Proxy,
    objects: Arc<Mutex<Objects>>,
    watcher: Arc<OnceLock<Watcher>>,
    page: usize,
}

impl FlatBucket {
    pub fn new(objects: Objects) -> Self {
        Self::with_pages_of(PAGE, objects)
    }

    pub fn with_pages_of(page: usize, objects: Objects) -> Self {
        let objects = Arc::new(Mutex::new(objects));
        let bucket = Self { proxy: Proxy::start(), objects, watcher: Arc::default(), page };
        bucket.intercept(|_, carry_out| carry_out());
        bucket
    }

    /// From now on `script` answers. Its second argument carries a call out.
    pub fn intercept(&self, script: impl Fn(&Call, &dyn Fn() -> Reply) -> Reply + Send + Sync + 'static) {
        let (objects, watcher, page) = (self.objects.clone(), self.watcher.clone(), self.page);
        self.proxy.always(move |call| {
            script(call, &|| {
                let mut objects = objects.lock().unwrap();
                let reply = answer(call, &mut objects, page);
                if matches!(call.kind(), Kind::Put | Kind::Copy | Kind::Delete) {
                    watcher.get().into_iter().for_each(|watcher| watcher(&objects));
                }
                reply
            })
        });
    }

    /// Shows `watcher` every state that calls bring the bucket to.
    pub fn watch(&self, watcher: impl Fn(&Objects) + Send + Sync + 'static) {
        assert!(self.watcher.set(Box::new(watcher)).is_ok(), "it has a watcher");
    }

    pub fn objects(&self) -> MutexGuard<'_, Objects> {
        self.objects.lock().unwrap()
    }
}

fn key(path: &str) -> String {
    let encoded = path.trim_start_matches('/').strip_prefix("data/").unwrap_or_default();
    form_urlencoded::parse(format!("={encoded}").as_bytes()).next().unwrap().1.into()
}

fn etag(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    format!("\"{:x}\"", hasher.finish())
}

fn answer(call: &Call, objects: &mut Objects, page: usize) -> Reply {
    match (call.kind(), objects.get(&key(&call.uri))) {
        (Kind::List, _) => list(call, objects, page),
        (Kind::Head | Kind::Get, None) => Reply::error(404, "NoSuchKey"),
        (Kind::Head | Kind::Get, Some(bytes)) => {
            Reply::new(200, &**bytes).with("etag", etag(bytes)).with("last-modified", "Thu, 01 Jan 2026 00:00:00 GMT")
        }
        (Kind::Put, _) => {
            objects.insert(key(&call.uri), call.body.clone());
            Reply::new(200, "").with("etag", etag(&call.body))
        }
        (Kind::Copy, _) => {
            let Some(bytes) = objects.get(&key(&call.headers["x-amz-copy-source"])).cloned() else {
                return Reply::error(404, "NoSuchKey");
            };
            let result = format!("<CopyObjectResult><ETag>{}</ETag></CopyObjectResult>", etag(&bytes));
            objects.insert(key(&call.uri), bytes);
            Reply::new(200, result)
        }
        (Kind::Delete, _) => {
            objects.remove(&key(&call.uri));
            Reply::new(204, "")
        }
        _ => Reply::error(501, "NotImplemented"),
    }
}

fn list(call: &Call, objects: &Objects, page: usize) -> Reply {
    let prefix = call.query("prefix").unwrap_or_default();
    let after = call.query("continuation-token").or(call.query("marker")).unwrap_or_default();
    let is_delimited = call.query("delimiter").is_some();
    let entries: BTreeSet<_> = objects
        .range(prefix.clone()..)
        .map_while(|(key, _)| {
            let slash = key.strip_prefix(&prefix)?.find('/').filter(|_| is_delimited);
            Some(slash.map_or(&**key, |slash| &key[..=prefix.len() + slash]))
        })
        .filter(|entry| **entry > *after)
        .collect();
    let limit = call.query("max-keys").map_or(page, |limit| page.min(limit.parse().unwrap()));
    let escaped = |text: &str| text.chars().map(|c| format!("&#{};", u32::from(c))).collect::<String>();
    let encoded = call.query("encoding-type").is_some();
    let text =
        |key: &str| if encoded { form_urlencoded::byte_serialize(key.as_bytes()).collect() } else { escaped(key) };
    let mut xml = format!("<IsTruncated>{}</IsTruncated>", entries.len() > limit);
    xml += if encoded { "<EncodingType>url</EncodingType>" } else { "" };
    // The first version of the call may leave it to the client to go on from the last entry.
    if let (Some(last), Some(_)) = (entries.iter().nth(limit - 1), call.query("list-type")) {
        xml += &format!("<NextContinuationToken>{}</NextContinuationToken>", escaped(last));
    }
    let (prefixes, keys): (Vec<_>, Vec<_>) =
        entries.into_iter().take(limit).partition(|entry| is_delimited && entry.ends_with('/') && **entry != prefix);
    for key in keys {
        let (size, etag) = (objects[key].len(), etag(&objects[key]));
        xml += &format!("<Contents><Key>{}</Key><Size>{size}</Size><ETag>{etag}</ETag>", text(key));
        xml += "<LastModified>2026-01-01T00:00:00.000Z</LastModified></Contents>";
    }
    xml.extend(
        prefixes.iter().map(|prefix| format!("<CommonPrefixes><Prefix>{}</Prefix></CommonPrefixes>", text(prefix))),
    );
    Reply::new(200, format!("<ListBucketResult>{xml}</ListBucketResult>"))
}
